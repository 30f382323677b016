/** Keeps control characters in a name from a file from acting on the terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

/** Aligned columns; those that hold only figures are aligned to the right. */
export function table(header: readonly string[], body: readonly (readonly string[])[]): string {
  const rows = [header, ...body].map((row) => row.map(printable));
  const columns = header.map((_, at) => ({
    width: rows.reduce((widest, row) => Math.max(widest, row[at].length), 0),
    isFigure: body.every((row) => /^[-\d.e%]+( \w+)?$/.test(row[at])),
  }));
  const pad = (cell: string, at: number): string =>
    cell[columns[at].isFigure ? 'padStart' : 'padEnd'](columns[at].width);
  return rows.map((row) => row.map(pad).join('  ').trimEnd()).join('\n');
}

export function print({ json }: { json?: boolean }, value: unknown, forPeople: () => string): void {
  console.log(json ? JSON.stringify(value) : forPeople());
}
