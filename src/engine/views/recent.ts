/** Keeps the values used last, for as long as they fit a number of bytes. The newest always stays. */
export class Recent {
  private readonly entries = new Map<string, { value: unknown; bytes: number }>();
  private total = 0;

  constructor(private readonly limitBytes: number) {}

  get<Value>(causes: unknown[], compute: () => Value): Value {
    const key = JSON.stringify(causes);
    let entry = this.entries.get(key);
    this.entries.delete(key);
    if (!entry) {
      const value = compute();
      entry = { value, bytes: key.length + bytesOf(value) };
      this.total += entry.bytes;
    }
    this.entries.set(key, entry);
    for (const [oldest, { bytes }] of this.entries) {
      if (this.total <= this.limitBytes || oldest === key) break;
      this.entries.delete(oldest);
      this.total -= bytes;
    }
    return entry.value as Value;
  }
}

function bytesOf(value: unknown): number {
  if (ArrayBuffer.isView(value)) return value.byteLength;
  if (typeof value !== 'object' || value === null) return 8;
  return Object.values(value).reduce((sum: number, part) => sum + bytesOf(part), 0);
}
