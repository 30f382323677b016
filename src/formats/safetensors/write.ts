import { dataOf, entryBytes, type OutputFile, type TensorEntry, writeOutputFile } from '../output';
import { findStorageType } from '../storage-types';

type Metadata = Readonly<Record<string, string>>;

/** Wider types go first, so that every tensor is aligned for readers that map the file. */
function inFileOrder(entries: readonly TensorEntry[]): TensorEntry[] {
  const width = (entry: TensorEntry): number => findStorageType(entry.dtype)?.blockBytes ?? 1;
  return [...entries].sort((a, b) => width(b) - width(a));
}

function headerOf(entries: readonly TensorEntry[], metadata?: Metadata): Buffer {
  const offsets = new Map<TensorEntry, number[]>();
  let end = 0;
  for (const entry of inFileOrder(entries)) {
    offsets.set(entry, [end, end + entryBytes(entry)]);
    end += entryBytes(entry);
  }
  const fields = entries.map((entry) => [
    entry.name,
    { dtype: entry.dtype, shape: entry.shape, data_offsets: offsets.get(entry) },
  ]);
  const json = Buffer.from(JSON.stringify({ __metadata__: metadata, ...Object.fromEntries(fields) }));
  const header = Buffer.alloc(8 + Math.ceil(json.length / 8) * 8, ' ');
  header.writeBigUInt64LE(BigInt(header.length - 8));
  json.copy(header, 8);
  return header;
}

/** Holds one entry's data at a time. Entries of one type are asked for in order. */
export function safetensorsFile(entries: readonly TensorEntry[], metadata?: Metadata): OutputFile {
  const header = headerOf(entries, metadata);
  return {
    bytes: entries.reduce((sum, entry) => sum + entryBytes(entry), header.length),
    *chunks() {
      yield header;
      for (const entry of inFileOrder(entries)) yield* dataOf(entry);
    },
  };
}

/** Writes straight to `path`; the caller makes that atomic. */
export function writeSafetensors(path: string, entries: readonly TensorEntry[], metadata?: Metadata): void {
  writeOutputFile(path, safetensorsFile(entries, metadata));
}
