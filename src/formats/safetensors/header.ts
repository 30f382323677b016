import * as z from 'zod';
import { InputError } from '../../base/errors';
import type { StoredTensor } from '../checkpoint';
import { type InputFile, truncatedHeader } from '../input-file';

/** The limit of the format's own reader. */
const MOST_HEADER_BYTES = 100_000_000;

const size = z.int().nonnegative();
const RECORD = z.object({
  dtype: z.string(),
  shape: z.array(size),
  data_offsets: z.tuple([size, size]).refine(([start, end]) => start <= end),
});

/** One safetensors file. */
export interface Shard {
  readonly file: InputFile;
  readonly metadata?: Readonly<Record<string, string>>;
  readonly tensors: readonly StoredTensor[];
}

export function looksLikeSafetensors(head: Buffer): boolean {
  return head.length > 8 && head[8] === 0x7b && head.readUInt32LE(4) === 0;
}

export function readShard(file: InputFile): Shard {
  const invalid = (why: string): InputError => new InputError(`${file.path} is not a valid safetensors file: ${why}.`);
  const head = file.read(0, 9);
  if (head.length < 9) throw truncatedHeader(file);
  if (!looksLikeSafetensors(head)) throw invalid('it does not begin with a header');
  const start = 8 + head.readUInt32LE(0);
  if (start > file.size) throw truncatedHeader(file);
  if (start > MOST_HEADER_BYTES) throw invalid('its header is larger than 100 MB');
  let header: { __metadata__?: Record<string, string> | null };
  try {
    header = JSON.parse(file.read(8, start - 8).toString());
  } catch {
    throw invalid('its header is not JSON');
  }
  const tensors = Object.entries(header)
    .filter(([name]) => name !== '__metadata__')
    .map(([name, value]): StoredTensor => {
      const { data } = RECORD.safeParse(value);
      if (!data) throw invalid(`the header's entry for ${name} lacks a valid dtype, shape or data_offsets`);
      const [from, to] = data.data_offsets;
      return { name, dtype: data.dtype, shape: data.shape, file, offset: start + from, bytes: to - from };
    });
  return { file, metadata: header.__metadata__ ?? undefined, tensors };
}
