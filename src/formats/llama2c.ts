// The checkpoints of llama2.c: seven integers, then float32 tensors in a fixed order. They get GGUF's names.
import { InputError } from '../base/errors';
import type { Checkpoint, StoredTensor } from './checkpoint';
import { openingFiles } from './input-file';
import { sourceOf, tensorAccess } from './stored';

const HEADER_BYTES = 28;
const MOST_BLOCKS = 1024;
const MOST_SIZE = 2 ** 22;

function headerOf(head: Buffer): number[] {
  return Array.from({ length: HEADER_BYTES / 4 }, (_, index) => head.readInt32LE(4 * index));
}

/** The format has no magic number, so this asks whether the integers could describe a model. */
export function looksLikeLlama2c(head: Buffer): boolean {
  if (head.length < HEADER_BYTES) return false;
  const [width, hidden, blocks, heads, keyHeads, vocabulary, context] = headerOf(head);
  const sizes = [width, hidden, blocks, heads, keyHeads, Math.abs(vocabulary), context];
  return (
    sizes.every((size) => size > 0 && size < MOST_SIZE) &&
    blocks <= MOST_BLOCKS &&
    width % heads === 0 &&
    heads % keyHeads === 0
  );
}

export function openLlama2c(path: string, source: string): Checkpoint {
  return openingFiles((open) => {
    const file = open(source);
    const [width, hidden, blocks, heads, keyHeads, vocabulary, context] = headerOf(file.read(0, HEADER_BYTES));
    const tensors: StoredTensor[] = [];
    let offset = HEADER_BYTES;
    const add = (name: string, shape: number[]): void => {
      const bytes = shape.reduce((product, size) => product * size, 4);
      tensors.push({ name: `${name}.weight`, dtype: 'F32', shape, file, offset, bytes });
      offset += bytes;
    };
    const keys = (keyHeads * width) / heads;
    const parts = {
      attn_norm: [width],
      attn_q: [width, width],
      attn_k: [keys, width],
      attn_v: [keys, width],
      attn_output: [width, width],
      ffn_norm: [width],
      ffn_gate: [hidden, width],
      ffn_down: [width, hidden],
      ffn_up: [hidden, width],
    };
    add('token_embd', [Math.abs(vocabulary), width]);
    for (const [part, shape] of Object.entries(parts))
      for (let block = 0; block < blocks; block++) add(`blk.${block}.${part}`, shape);
    add('output_norm', [width]);
    // Rotary tables, which llama2.c no longer reads either.
    offset += (4 * context * width) / heads;
    if (vocabulary < 0) add('output', [-vocabulary, width]);
    if (offset < file.size)
      throw new InputError(`${source} begins as a llama2.c checkpoint, but is longer than its header says.`);
    return {
      format: 'llama2.c',
      path,
      files: [source],
      config: {},
      ...tensorAccess(path, tensors.map(sourceOf)),
      close: () => file.close(),
    };
  });
}
