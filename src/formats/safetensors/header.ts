import * as z from 'zod';
import { InputError } from '../../base/errors';
import { checkJsonSize } from '../../base/text';
import { MOST_DIMENSIONS, MOST_TENSORS, type StoredTensor } from '../checkpoint';
import { type InputFile, truncatedHeader } from '../input-file';

/** The limit of the format's own reader. */
const MOST_HEADER_BYTES = 100_000_000;

const size = z.int().nonnegative();
const RECORD = z.object({
  dtype: z.string(),
  shape: z.array(size).max(MOST_DIMENSIONS),
  data_offsets: z.tuple([size, size]).refine(([start, end]) => start <= end),
});

const METADATA = z.record(z.string(), z.string()).nullish();

/** One safetensors file. */
export interface Shard {
  readonly file: InputFile;
  readonly metadata?: Readonly<Record<string, string>>;
  readonly tensors: readonly StoredTensor[];
}

/** The format's own reader lets white space come before the header's brace. */
export function looksLikeSafetensors(head: Buffer): boolean {
  return /^[ \t\r\n]*\{/.test(head.toString('latin1', 8)) && head.readUInt32LE(4) === 0;
}

/** Tensors that shared their bytes would let a small file stand for a model of any size. */
function firstOverlap(tensors: readonly StoredTensor[]): StoredTensor | undefined {
  const sorted = tensors.filter(({ bytes }) => bytes > 0).sort((a, b) => a.offset - b.offset);
  return sorted.find(({ offset, bytes }, index) => offset + bytes > (sorted[index + 1]?.offset ?? Infinity));
}

export function readShard(file: InputFile): Shard {
  const invalid = (why: string): InputError => new InputError(`${file.path} is not a valid safetensors file: ${why}.`);
  const head = file.read(0, 512);
  if (head.length < 9) throw truncatedHeader(file);
  if (!looksLikeSafetensors(head)) throw invalid('it does not begin with a header');
  const start = 8 + head.readUInt32LE(0);
  if (start > file.size) throw truncatedHeader(file);
  if (start > MOST_HEADER_BYTES) throw invalid('its header is larger than 100 MB');
  const json = file.read(8, start - 8).toString();
  checkJsonSize(json, file.path);
  let header: Record<string, unknown>;
  try {
    header = JSON.parse(json);
  } catch {
    throw invalid('its header is not JSON');
  }
  const names = Object.keys(header).filter((name) => name !== '__metadata__');
  if (names.length > MOST_TENSORS) throw invalid(`it lists more than ${MOST_TENSORS} tensors`);
  const tensors = names.map((name): StoredTensor => {
    const { data } = RECORD.safeParse(header[name]);
    if (!data) throw invalid(`the header's entry for ${name} lacks a valid dtype, shape or data_offsets`);
    const [from, to] = data.data_offsets;
    return { name, dtype: data.dtype, shape: data.shape, file, offset: start + from, bytes: to - from };
  });
  const overlap = firstOverlap(tensors);
  if (overlap) throw invalid(`the data of ${overlap.name} overlaps that of another tensor`);
  const metadata = METADATA.safeParse(header.__metadata__);
  if (!metadata.success) throw invalid('its __metadata__ holds something other than strings');
  return { file, metadata: metadata.data ?? undefined, tensors };
}
