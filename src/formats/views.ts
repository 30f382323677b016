// Tensors that are strided views of a region of a file, as in NumPy and PyTorch.
import { LARGEST_ALLOCATION } from '../base/memory';
import { decodeInto } from '../linalg/codec';
import type { Checkpoint } from './checkpoint';
import type { InputFile } from './input-file';
import { countOf, findStorageType, storageType } from './storage-types';
import { type TensorSource, tensorAccess } from './stored';
import { gather, isRowMajor, type Strided, scatter, spanOf } from './strides';
import type { Region, ZipEntry } from './zip';

export interface View extends Strided {
  readonly name: string;
  readonly dtype: string;
  readonly region: Region;
  /** The byte of the region at which the first value lies. */
  readonly start: number;
  readonly bigEndian: boolean;
}

/** One file of a checkpoint. */
export interface ViewFile {
  readonly file: InputFile;
  /** Empty unless the file is a zip archive. */
  readonly entries: readonly ZipEntry[];
  readonly views: readonly View[];
  readonly problems: readonly string[];
}

export interface ViewCheckpoint extends Checkpoint {
  readonly viewFiles: readonly ViewFile[];
}

/** A stride of 0 repeats values, so a few bytes could claim a tensor of any size. */
const MOST_REPEATED_VALUES = 1 << 24;

export function hasViews(checkpoint: Checkpoint): checkpoint is ViewCheckpoint {
  return 'viewFiles' in checkpoint;
}

function widthOf(view: View): number {
  return findStorageType(view.dtype)?.blockBytes ?? 0;
}

/** The bytes from the view's first value to its last. */
export function spanBytes(view: View): number {
  return spanOf(view) * widthOf(view);
}

export function faultOfView(view: View): string | undefined {
  if ((findStorageType(view.dtype)?.kind ?? 'opaque') === 'opaque') {
    return `the type ${view.dtype} is not one that SparseLens decodes`;
  }
  if (view.start + spanBytes(view) > view.region.size) {
    return `${view.region.file.path} is truncated, and the data lies past its end`;
  }
  if (spanBytes(view) > LARGEST_ALLOCATION && (view.bigEndian || !isRowMajor(view)))
    return 'a tensor of 2 GiB or more must be stored contiguously, in little-endian order';
  return countOf(view.shape) > spanOf(view) + MOST_REPEATED_VALUES ? 'its strides repeat too many values' : undefined;
}

function wordsOf({ buffer }: Uint8Array, width: number): Uint8Array | Uint16Array | Uint32Array | BigUint64Array {
  const Words = { 2: Uint16Array, 4: Uint32Array, 8: BigUint64Array }[width] ?? Uint8Array;
  return new Words(buffer as ArrayBuffer);
}

function swapIfBigEndian(bytes: Uint8Array, view: View): Uint8Array {
  const swap = ({ 2: 'swap16', 4: 'swap32', 8: 'swap64' } as const)[widthOf(view)];
  if (view.bigEndian && swap) Buffer.from(bytes.buffer)[swap]();
  return bytes;
}

/** The values in row-major order and little-endian, in a buffer of their own. */
export function readView(view: View): Uint8Array {
  const width = widthOf(view);
  const span = view.region.read(view.start, spanBytes(view));
  if (isRowMajor(view)) return swapIfBigEndian(span, view);
  const bytes = new Uint8Array(countOf(view.shape) * width);
  gather(wordsOf(bytes, width), wordsOf(span, width), view);
  return swapIfBigEndian(bytes, view);
}

/** What the view's span would hold with these values, which are as `readView` gives them and are used up. */
export function spanWith(view: View, values: Uint8Array): Uint8Array {
  const bytes = swapIfBigEndian(values, view);
  if (isRowMajor(view)) return bytes;
  const span = view.region.read(view.start, spanBytes(view));
  scatter(wordsOf(span, widthOf(view)), wordsOf(bytes, widthOf(view)), view);
  return span;
}

function viewSource(view: View): TensorSource {
  const { name, dtype, shape, strides, region } = view;
  const bytes = countOf(shape) * widthOf(view);
  const plain = isRowMajor(view) && !view.bigEndian && !region.deflated && !faultOfView(view);
  return {
    name,
    dtype,
    shape,
    bytes,
    real: findStorageType(dtype)?.kind === 'float',
    fault: faultOfView(view),
    stored: plain ? [{ name, dtype, shape, bytes, file: region.file, offset: region.offset + view.start }] : undefined,
    read(values, first, end) {
      const start = view.start + first * (strides[0] ?? 0) * storageType(dtype).blockBytes;
      decodeInto(
        values,
        dtype,
        readView({ ...view, start, shape: shape.map((size, axis) => (axis ? size : end - first)) }),
      );
    },
  };
}

export function viewCheckpoint(
  format: Checkpoint['format'],
  path: string,
  viewFiles: readonly ViewFile[],
  beside: Pick<Checkpoint, 'folder' | 'config' | 'problems'> = { config: {}, problems: [] },
): ViewCheckpoint {
  const access = tensorAccess(path, viewFiles.flatMap(({ views }) => views).map(viewSource));
  return {
    format,
    path,
    files: viewFiles.map(({ file }) => file.path),
    viewFiles,
    ...beside,
    ...access,
    problems: [beside, ...viewFiles, access].flatMap(({ problems }) => problems),
    close() {
      for (const { file } of viewFiles) file.close();
    },
  };
}
