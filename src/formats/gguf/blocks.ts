// Writing values into GGUF's blocks of 32 without changing them, where some choice of scales allows it.
import { recodeInPlace } from '../../linalg/codec';
import { bytesOf, decode, encode, storageType } from '../storage-types';

export const BLOCK_LENGTH = 32;

/** The types whose codes can be chosen again under given scales. */
export const RECODABLE: readonly string[] = ['Q4_0', 'Q4_1', 'Q5_0', 'Q8_0'];

/** Blocks without codes. Only Q4_1 has offsets. */
export function emptyBlocks(dtype: string, scales: Float32Array, offsets: Float32Array): Uint8Array {
  const blocks = new Uint16Array(bytesOf(dtype, [scales.length, BLOCK_LENGTH]) / 2);
  const stride = storageType(dtype).blockBytes / 2;
  for (const [place, field] of (dtype === 'Q4_1' ? [scales, offsets] : [scales]).entries()) {
    const halves = new Uint16Array(encode('F16', field).buffer);
    for (let block = 0; block < halves.length; block++) blocks[block * stride + place] = halves[block];
  }
  return new Uint8Array(blocks.buffer);
}

/** Writes the values' codes under the scales that `blocks` holds. True if they then decode to exactly the values. */
export function fitInPlace(blocks: Uint8Array, dtype: string, values: Float32Array): boolean {
  const decoded = decode(dtype, recodeInPlace(blocks, dtype, values));
  for (let index = 0; index < values.length; index++) if (decoded[index] !== values[index]) return false;
  return true;
}
