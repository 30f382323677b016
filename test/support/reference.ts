// The three SmolLM2 layers that the authors' code was measured on.
import { readFileSync } from 'node:fs';
import { shared } from './needs';

export const REFERENCE_LAYERS = ['blk.5.attn_k.weight', 'blk.11.ffn_up.weight', 'blk.20.ffn_down.weight'];

/** Reads a float32 matrix without the product's own reader. */
export function readMatrix(path, name) {
  const file = readFileSync(path);
  const start = 8 + Number(file.readBigUInt64LE(0));
  const { shape, data_offsets } = JSON.parse(file.toString('utf8', 8, start))[name];
  const bytes = new Uint8Array(file.subarray(start + data_offsets[0], start + data_offsets[1]));
  return { rows: shape[0], cols: shape[1], data: new Float32Array(bytes.buffer) };
}

export const referenceLayer = (name) => ({
  weight: readMatrix(shared('reference', 'layers.safetensors'), name),
  gram: readMatrix(shared('reference', 'stats.safetensors'), `${name}.gram`),
});
