// A copy of a NumPy or PyTorch file with other values in some tensors. The pickle and the headers stay as they are.
import { crc32 } from 'node:zlib';
import { Zip, ZipPassThrough } from 'fflate';
import { CHUNK_BYTES } from './input-file';
import type { OutputFile } from './output';
import { countOf } from './storage-types';
import { spanOf } from './strides';
import { spanBytes, spanWith, type View, type ViewFile } from './views';
import { fileRegion, type Region, type ZipEntry } from './zip';

/** A tensor's new values: row-major, little-endian and in its own type. */
export type Replacement = () => Uint8Array;

/** Without the 64-bit extensions, which our writer lacks. */
const MOST_ARCHIVE_BYTES = 2 ** 32 - 1;
/** The local header, the descriptor and the directory's record of an entry, without its name; and the last record. */
const [ENTRY_BYTES, END_BYTES] = [30 + 16 + 46, 22];

interface Patch {
  readonly start: number;
  readonly chunks: () => Iterable<Uint8Array>;
  readonly bytes: number;
}

function* patched(region: Region, patches: readonly Patch[]): Generator<Uint8Array> {
  let at = 0;
  for (const patch of [...patches.toSorted((a, b) => a.start - b.start), undefined]) {
    const end = patch?.start ?? region.size;
    for (; at < end; at += CHUNK_BYTES) yield region.read(at, Math.min(CHUNK_BYTES, end - at));
    yield* patch?.chunks() ?? [];
    at = end + (patch?.bytes ?? 0);
  }
}

function patchedRegion(region: Region, replacements: ReadonlyMap<View, Replacement>): Iterable<Uint8Array> {
  const own = [...replacements].filter(([view]) => view.region === region);
  return patched(
    region,
    own.map(([view, values]) => ({
      start: view.start,
      bytes: spanBytes(view),
      chunks: () => [spanWith(view, values())],
    })),
  );
}

/** The new content of an entry, and its CRC in each place that states it. */
function entryPatches(entry: ZipEntry, replacements: ReadonlyMap<View, Replacement>): Patch[] {
  let crc: number | undefined;
  function* content(): Generator<Uint8Array> {
    let sum = 0;
    for (const chunk of patchedRegion(entry, replacements)) {
      sum = crc32(chunk, sum);
      yield chunk;
    }
    crc = sum;
  }
  function* checksum(): Generator<Uint8Array> {
    // Where the CRC precedes the content, the content is made twice.
    if (crc === undefined) for (const _ of content());
    yield new Uint8Array(Uint32Array.of(crc ?? 0).buffer);
  }
  return [
    { start: entry.offset, bytes: entry.size, chunks: content },
    ...entry.crcOffsets.map((start) => ({ start, bytes: 4, chunks: checksum })),
  ];
}

/** A deflated entry's size is known only once it is packed, so the archive is written anew without compression. */
function rebuilt(entries: readonly ZipEntry[], replacements: ReadonlyMap<View, Replacement>): OutputFile {
  return {
    bytes: entries.reduce((sum, { name, size }) => sum + ENTRY_BYTES + 2 * Buffer.byteLength(name) + size, END_BYTES),
    *chunks() {
      const ready: Uint8Array[] = [];
      const zip = new Zip((error, chunk) => {
        if (error) throw error;
        ready.push(chunk);
      });
      for (const entry of entries) {
        const member = Object.assign(new ZipPassThrough(entry.name), { mtime: new Date(1980, 0, 2) });
        zip.add(member);
        for (const chunk of patchedRegion(entry, replacements)) {
          member.push(chunk);
          yield* ready.splice(0);
        }
        member.push(new Uint8Array(), true);
      }
      zip.end();
      yield* ready;
    },
  };
}

export function patchedFile({ file, entries, views }: ViewFile, byName: ReadonlyMap<string, Replacement>): OutputFile {
  const replacements = new Map(
    views.flatMap((view): [View, Replacement][] => {
      const replacement = byName.get(view.name);
      return replacement ? [[view, replacement]] : [];
    }),
  );
  const regions = [...new Set([...replacements.keys()].map(({ region }) => region))];
  if (regions.some(({ deflated }) => deflated)) return rebuilt(entries, replacements);
  const patches = regions.flatMap((region) => {
    const entry = entries.find((each) => each === region);
    if (entry) return entryPatches(entry, replacements);
    return { start: region.offset, bytes: region.size, chunks: () => patchedRegion(region, replacements) };
  });
  return { bytes: file.size, chunks: () => patched(fileRegion(file), patches) };
}

function overlap(a: View, b: View): boolean {
  const [from, to] = [a, b].map(({ region, start }) => region.offset + start);
  const together = a.region.deflated || b.region.deflated ? a.region === b.region : true;
  return together && from < to + spanBytes(b) && to < from + spanBytes(a);
}

/** Why the named tensors cannot be given values of their own in a copy of the file, as a sentence. */
export function whyNoPatch({ entries, views }: ViewFile, changes: (name: string) => boolean): string | undefined {
  const changed = views.filter(({ name }) => changes(name));
  for (const view of changed) {
    const other = views.find((each) => each !== view && overlap(each, view));
    if (other) return `${view.name} shares its storage with ${other.name}, which would change too.`;
    if (spanOf(view) < countOf(view.shape)) return `${view.name} repeats its values, so they cannot differ.`;
  }
  const tooLarge =
    changed.some(({ region }) => region.deflated) && rebuilt(entries, new Map()).bytes > MOST_ARCHIVE_BYTES;
  return tooLarge ? 'The archive is compressed, and unpacks to more than 4 GiB.' : undefined;
}
