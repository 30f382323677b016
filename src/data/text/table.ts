// CSV and its relatives, as spreadsheets and people write them.
import { type Options, parse } from 'csv-parse/sync';
import { InputError, messageOf } from '../../base/errors';
import { namedFields } from './fields';

const DELIMITERS = [',', ';', '\t', '|'];
/** Never in a text, so each line is one cell. */
const NO_DELIMITER = '\0';
/** The header is looked for in this many rows, below any title and notes. */
const SNIFFED_ROWS = 40;

interface Layout {
  readonly delimiter: string;
  /** The header's place among the rows that are not empty. */
  readonly header: number;
  /** Whether that row names the text's column. */
  readonly named: boolean;
  readonly score: number;
}

function readRows(text: string, delimiter: string, options: Options = {}): string[][] {
  const read = (quoting: Options): string[][] =>
    (parse(text, { delimiter, relax_column_count: true, skip_empty_lines: true, ...quoting, ...options }) as string[][])
      .map((row) => row.map((cell) => cell.trim()))
      .filter((row) => row.some(Boolean));
  try {
    return read({ trim: delimiter !== '\t' });
  } catch {
    // Quotation marks may be part of the text. Many tab-separated files quote nothing at all.
    return read(delimiter === '\t' ? { quote: false } : { relax_quotes: true });
  }
}

/** Column names are a few words; a row with numbers or sentences is data. */
function isHeader(row: readonly string[]): boolean {
  return row.every((cell) => cell.split(/\s+/).length <= 4 && !/^[\d.-]+$|[,;"!]|\.$/.test(cell));
}

/** Scores a delimiter: a header that names the text beats one that does not, and then rows of equal width count. */
function layoutWith(text: string, delimiter: string, field: string | undefined): Layout {
  let rows: string[][];
  try {
    rows = readRows(text, delimiter, { to: SNIFFED_ROWS });
  } catch {
    rows = readRows(text, delimiter, { to: SNIFFED_ROWS, quote: false });
  }
  const widths = rows.map(({ length }) => length);
  const share = (width: number): number => widths.filter((other) => other === width).length / widths.length;
  const usual = widths.reduce((best, width) => (share(width) > share(best) ? width : best), widths[0]);
  const full = rows.findIndex((row) => row.length >= usual && row.filter(Boolean).length >= Math.min(usual, 2));
  const named = rows.findIndex(
    (row, at) => namedFields(row, field) && (isHeader(row) || (at === full && !/^\d+$/.test(field ?? ''))),
  );
  const header = named >= 0 ? named : Math.max(full, 0);
  const columns = widths[header] > 1 && (named >= 0 || usual > 1) ? 1 + share(widths[header]) : 0;
  return {
    delimiter: columns > 0 ? delimiter : NO_DELIMITER,
    header,
    named: named >= 0,
    score: (named >= 0 ? 4 : 0) + columns,
  };
}

function readTable(text: string, path: string, field: string | undefined): Record<string, string>[] {
  const [declaration, declared] = /^"?sep=(.)"?.*\n/i.exec(text) ?? [''];
  const body = text.slice(declaration.length);
  const layouts = (declared ? [declared] : DELIMITERS).map((delimiter) => layoutWith(body, delimiter, field));
  const { delimiter, header, named } = layouts.reduce((best, layout) => (layout.score > best.score ? layout : best));
  const rows = readRows(body, delimiter).slice(header);
  if (rows.length === 0) return [];
  const headed = named || isHeader(rows[0]);
  const names = rows[0].map((name, column) => (headed && name) || String(column + 1));
  const data = rows.filter((row) => !headed || row.join() !== rows[0].join());
  const overlong = data.find((row) => row.slice(names.length).some(Boolean));
  if (overlong)
    throw new InputError(
      `In ${path}, the row that begins "${overlong.join(delimiter).slice(0, 40)}" has more cells than the first. Put quotes around text that contains "${delimiter}".`,
    );
  return data.map((row) => Object.fromEntries(row.flatMap((cell, column) => (cell ? [[names[column], cell]] : []))));
}

/** The rows under their columns' names, or numbers if there is no header. Empty cells are left out. */
export function tableRows(text: string, path: string, field: string | undefined): Record<string, string>[] {
  try {
    return readTable(text, path, field);
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(`${path} is not a valid table. ${messageOf(error)}.`);
  }
}
