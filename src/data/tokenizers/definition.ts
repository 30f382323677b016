/** A normalizer, pre-tokenizer, post-processor or decoder, as tokenizer.json writes it. */
export interface Stage {
  readonly type: string;
  readonly [setting: string]: unknown;
}

/** The content of a tokenizer.json. */
export interface TokenizerJson {
  readonly version?: string;
  readonly added_tokens: readonly Readonly<Record<string, unknown>>[];
  readonly normalizer: Stage | null;
  readonly pre_tokenizer: Stage | null;
  readonly post_processor: Stage | null;
  readonly decoder: Stage | null;
  readonly model: Stage;
}

export interface TokenizerDefinition {
  readonly json: TokenizerJson;
  readonly warnings: readonly string[];
}

/** The numbering that GGUF and SentencePiece share. */
export const TokenType = { normal: 1, unknown: 2, control: 3, userDefined: 4 } as const;

/** A token list as GGUF, tokenizer.model, vocab.json and vocab.txt hold it. */
export interface Vocabulary {
  readonly tokens: readonly string[];
  /** A token without a type is normal. */
  readonly types: ArrayLike<number>;
  /** The id that starts every text, if there is one. */
  readonly bos?: number;
}

/** SentencePiece's stand-in for a space. */
export const SPACE = '▁';

export function isolate(regex: string): Stage {
  return { type: 'Split', pattern: { Regex: regex }, behavior: 'Isolated', invert: false };
}
