// NumPy's .npy, and .npz, which is a zip archive of them.
import { basename, extname } from 'node:path';
import { InputError } from '../../base/errors';
import { MOST_DIMENSIONS } from '../checkpoint';
import { type InputFile, openingFiles } from '../input-file';
import { rowMajorStrides } from '../strides';
import { type View, type ViewCheckpoint, type ViewFile, viewCheckpoint } from '../views';
import { fileRegion, looksLikeZip, type Region, readZip } from '../zip';

const MAGIC = '\x93NUMPY';
/** NumPy's own limit. */
const MOST_HEADER_BYTES = 10_000;
const KINDS: Record<string, string> = { f: 'F', i: 'I', u: 'U', c: 'C' };

export function looksLikeNumpy(head: Buffer): boolean {
  if (!looksLikeZip(head)) return head.toString('latin1', 0, 6) === MAGIC;
  return head.length > 30 && head.toString('latin1', 30, 30 + head.readUInt16LE(26)).endsWith('.npy');
}

/** "<f4" is F32. Types that are not numbers keep NumPy's name. */
function dtypeOf(descr: string): string {
  const [, kind, bytes] = /^[<>|=]?([fiuc])([1-9]\d?)$/.exec(descr) ?? [];
  if (kind) return `${KINDS[kind]}${Number(bytes) * 8}`;
  return descr === '|b1' ? 'BOOL' : `numpy ${descr}`;
}

/** The header is a Python dictionary, which is matched as text and never evaluated. */
function readArray(name: string, region: Region, source: string): View {
  const invalid = (why: string): InputError => new InputError(`${source} is not a valid .npy file: ${why}.`);
  const lead = region.read(0, 12);
  if (lead.length < 12 || lead.toString('latin1', 0, 6) !== MAGIC) throw invalid('it does not begin as one');
  const lengthBytes = lead[6] === 1 ? 2 : 4;
  const length = lead.readUIntLE(8, lengthBytes);
  const start = 8 + lengthBytes + length;
  if (length > MOST_HEADER_BYTES) throw invalid(`its header is longer than ${MOST_HEADER_BYTES} bytes`);
  if (start > region.size) throw invalid('it is truncated inside its header');
  const header = region.read(start - length, length).toString();
  const descr = /['"]descr['"]:\s*(?:['"]([^'"]*)|\[)/.exec(header);
  const order = /['"]fortran_order['"]:\s*(True|False)/.exec(header)?.[1];
  const sizes = /['"]shape['"]:\s*\(([\d\sL,]*)\)/.exec(header)?.[1];
  if (!descr || !order || sizes === undefined) throw invalid('its header lacks the type, the order or the shape');
  const shape = (sizes.match(/\d+/g) ?? []).map(Number);
  if (shape.length > MOST_DIMENSIONS || !shape.every(Number.isSafeInteger)) throw invalid('its shape is too large');
  const strides = order === 'True' ? rowMajorStrides(shape.toReversed()).reverse() : rowMajorStrides(shape);
  const type = descr[1] ?? 'records';
  return { name, dtype: dtypeOf(type), shape, strides, region, start, bigEndian: type.startsWith('>') };
}

/** The array of an .npy file takes the file's name. */
export function readNumpyFile(file: InputFile): ViewFile {
  if (!looksLikeZip(file.read(0, 4))) {
    const view = readArray(basename(file.path, extname(file.path)), fileRegion(file), file.path);
    return { file, entries: [], views: [view], problems: [] };
  }
  const entries = readZip(file);
  const arrays = entries.filter(({ name }) => name.endsWith('.npy'));
  if (arrays.length === 0) throw new InputError(`${file.path} is a zip archive that holds no NumPy array.`);
  const views = arrays.map((entry) => readArray(entry.name.slice(0, -4), entry, `${entry.name} in ${file.path}`));
  return { file, entries, views, problems: [] };
}

export function openNumpy(path: string, files: readonly string[] = [path]): ViewCheckpoint {
  return openingFiles((open) => viewCheckpoint('numpy', path, files.map(open).map(readNumpyFile)));
}
