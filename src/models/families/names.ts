// Tensor names, in both directions, for Hugging Face checkpoints and for GGUF.
import type { Part, Slot } from '../transformer/spec';
import type { Family, Modules } from './family';

export interface Place {
  readonly part: Part;
  readonly slot: Slot;
  readonly block?: number;
}

const GGUF_MODULES: Modules = {
  embedding: 'token_embd',
  positions: 'position_embd',
  tokenTypes: 'token_types',
  embeddingNorm: 'token_embd_norm',
  attentionNorm: 'blk.#.attn_norm',
  q: 'blk.#.attn_q',
  k: 'blk.#.attn_k',
  v: 'blk.#.attn_v',
  qkv: 'blk.#.attn_qkv',
  qNorm: 'blk.#.attn_q_norm',
  kNorm: 'blk.#.attn_k_norm',
  o: 'blk.#.attn_output',
  attentionOutputNorm: 'blk.#.post_attention_norm',
  feedForwardNorm: 'blk.#.ffn_norm',
  gate: 'blk.#.ffn_gate',
  up: 'blk.#.ffn_up',
  gateUp: 'blk.#.ffn_up',
  down: 'blk.#.ffn_down',
  feedForwardOutputNorm: 'blk.#.post_ffw_norm',
  finalNorm: 'output_norm',
  pooler: 'cls',
  head: 'output',
};

// What DataParallel and torch.compile put before every name.
export const WRAPPERS = /^(?:module\.|_orig_mod\.)+/;
// The first BERT checkpoints call a norm's weight gamma and its bias beta.
const SUFFIX = /\.(?:weight|gamma|(bias|beta))$/;
const BLOCK_NUMBER = /(?<=\.)\d+(?=\.)/;

/** A family's tensor names in one kind of checkpoint. */
export class Names {
  private readonly modules: Modules;
  private readonly prefixes: readonly string[];
  private readonly parts: ReadonlyMap<string, Part>;

  constructor(
    private readonly family: Family,
    kind: 'hub' | 'gguf',
  ) {
    this.modules = kind === 'gguf' ? { ...GGUF_MODULES, ...family.gguf?.modules } : family.modules;
    this.prefixes = kind === 'gguf' ? [] : family.prefixes;
    const parts = Object.keys(family.modules) as Part[];
    this.parts = new Map(parts.flatMap((part) => this.spellings(part).map((module) => [module, part])));
  }

  placeOf(name: string): Place | undefined {
    const local = this.withoutPrefix(name);
    const part = this.parts.get(local.replace(SUFFIX, '').replace(BLOCK_NUMBER, '#'));
    if (!part) return undefined;
    const block = BLOCK_NUMBER.exec(local)?.[0];
    return {
      part,
      slot: `${part}.${SUFFIX.exec(local)?.[1] ? 'bias' : 'weight'}`,
      block: block ? Number(block) : undefined,
    };
  }

  /** The usual name of a slot's tensor, without a prefix. */
  nameOf(slot: Slot, block?: number): string {
    const [part, suffix] = slot.split('.');
    return `${this.spellings(part as Part)[0].replace('#', String(block))}.${suffix}`;
  }

  /** True for a weight or a bias in a block, also of a module that the family does not have. */
  isBlockWeight(name: string): boolean {
    const pattern = this.withoutPrefix(name).replace(BLOCK_NUMBER, '#');
    if (!SUFFIX.test(pattern) || this.family.buffers?.includes(pattern)) return false;
    return this.spellings('down').some((module) => pattern.startsWith(`${module.split('#')[0]}#.`));
  }

  private spellings(part: Part): readonly string[] {
    return [this.modules[part] ?? []].flat();
  }

  private withoutPrefix(name: string): string {
    const unwrapped = name.replace(WRAPPERS, '');
    return unwrapped.slice(this.prefixes.find((prefix) => unwrapped.startsWith(prefix))?.length);
  }
}
