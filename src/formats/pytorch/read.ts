// The two layouts of torch.save: a zip archive, and before PyTorch 1.6 a run of pickles and then the storages.
import { InputError } from '../../base/errors';
import { type InputFile, openingFiles } from '../input-file';
import { configBeside } from '../model-folder';
import { findStorageType } from '../storage-types';
import { someOf } from '../stored';
import { type View, type ViewCheckpoint, type ViewFile, viewCheckpoint } from '../views';
import { fileRegion, looksLikeZip, type Region, readZip, type ZipEntry } from '../zip';
import { unpickle } from './pickle';
import { findTensors, storageOf } from './tensors';

const MOST_PICKLE_BYTES = 64 << 20;
/** The first pickle of a legacy file holds this integer. */
const LEGACY_MAGIC = Buffer.from('8a0a6cfc9c46f9206aa85019', 'hex');

interface Contents {
  readonly root: unknown;
  readonly storages: ReadonlyMap<string, Region>;
  readonly bigEndian: boolean;
  readonly entries: readonly ZipEntry[];
}

function isLegacy(head: Buffer): boolean {
  return head[0] === 0x80 && head.subarray(0, 32).includes(LEGACY_MAGIC);
}

export function looksLikePytorch(head: Buffer): boolean {
  return isLegacy(head) || (looksLikeZip(head) && head.includes('/data.pkl'));
}

function readArchive(file: InputFile): Contents {
  const entries = readZip(file);
  const pickle = entries.find(({ name }) => /^[^/]*\/data\.pkl$/.test(name));
  if (!pickle)
    throw new InputError(`${file.path} is a zip archive, but not one that torch.save wrote: it has no data.pkl.`);
  if (pickle.size > MOST_PICKLE_BYTES)
    throw new InputError(`${file.path} is refused: its pickle is larger than 64 MiB.`);
  const folder = pickle.name.slice(0, -'data.pkl'.length);
  const data = entries.filter(({ name }) => name.startsWith(`${folder}data/`));
  const byteOrder = entries.find(({ name }) => name === `${folder}byteorder`);
  return {
    root: unpickle(pickle.read(0, pickle.size), 0, file.path).value,
    storages: new Map(data.map((entry) => [entry.name.slice(`${folder}data/`.length), entry])),
    bigEndian: byteOrder?.read(0, 3).toString() === 'big',
    entries,
  };
}

/** The pickles are a magic number, a version, the system's type sizes, the object, and the storages' keys. */
function readLegacy(file: InputFile): Contents {
  const head = file.read(0, MOST_PICKLE_BYTES);
  if (!isLegacy(head)) throw new InputError(`${file.path} is not a PyTorch file: torch.save did not write it.`);
  let offset = 0;
  const [, , , root, keys] = Array.from({ length: 5 }, () => {
    const pickle = unpickle(head, offset, file.path);
    offset = pickle.end;
    return pickle;
  });
  const dtypes = new Map(
    root.references.flatMap((each) => storageOf(each) ?? []).map(({ key, dtype }) => [key, dtype]),
  );
  const storages = new Map<string, Region>();
  for (const key of Array.isArray(keys.value) ? keys.value : []) {
    // Each storage states its count of values, so nothing can be found after one of an unknown type.
    const width = findStorageType(dtypes.get(key) ?? '')?.blockBytes;
    if (!width || offset + 8 > file.size) break;
    const size = Math.min(Number(file.read(offset, 8).readBigUInt64LE()) * width, file.size - offset - 8);
    storages.set(key, fileRegion(file, offset + 8, size));
    offset += 8 + size;
  }
  return { root: root.value, storages, bigEndian: false, entries: [] };
}

function readPytorchFile(file: InputFile): ViewFile {
  const { root, storages, bigEndian, entries } = (looksLikeZip(file.read(0, 4)) ? readArchive : readLegacy)(file);
  const { tensors, unread } = findTensors(root, file.path);
  const views = tensors.map(({ name, shape, strides, storage: { key, dtype, offset } }): View => {
    const start = offset * (findStorageType(dtype)?.blockBytes ?? 0);
    return { name, dtype, shape, strides, start, bigEndian, region: storages.get(key) ?? fileRegion(file, 0, 0) };
  });
  const problems = [];
  if (unread.length > 0) problems.push(`${someOf(unread)} is not listed: it is sparse, quantized or without values.`);
  else if (views.length === 0) problems.push(`${file.path} holds no tensors.`);
  return { file, entries, views, problems };
}

/** `files` are the shards of what the user named as `path`. */
export function openPytorch(path: string, files: readonly string[] = [path]): ViewCheckpoint {
  return openingFiles((open) =>
    viewCheckpoint('pytorch', path, files.map(open).map(readPytorchFile), configBeside(files[0])),
  );
}
