import { InputError } from '../../base/errors';
import { SPACE, type TokenizerDefinition, type Vocabulary } from './definition';
import { byteLevelBpe, sentencePieceBpe, wordPiece } from './families';
import { wordRule } from './word-rules';

/** GGUF marks the start of a word where BERT marks its continuation. */
function bertSpelling(token: string): string {
  if (token.startsWith(SPACE)) return token.slice(1);
  return /^\[.+\]$/.test(token) ? token : `##${token}`;
}

/** The tokenizer.json that a GGUF file's metadata describes. */
export function tokenizerFromGguf(metadata: Readonly<Record<string, unknown>>): TokenizerDefinition {
  const get = (key: string): unknown => metadata[`tokenizer.ggml.${key}`];
  const list = <Item>(key: string, type: 'string' | 'number'): Item[] => {
    const value = get(key);
    const items = Array.isArray(value) || ArrayBuffer.isView(value) ? Array.from(value as Item[]) : undefined;
    if (items?.every((item) => typeof item === type)) return items;
    throw new InputError(`The GGUF file has no usable tokenizer: tokenizer.ggml.${key} is not a list of ${type}s.`);
  };
  const kind = get('model');
  if (kind === undefined) throw new InputError('The GGUF file holds no tokenizer, so it cannot be fed text.');
  const vocabulary = (addsBos: boolean, usualBos?: number): Vocabulary => {
    const tokens = list<string>('tokens', 'string');
    const bos = Number(get('bos_token_id') ?? usualBos);
    return {
      tokens,
      types: get('token_type') === undefined ? [] : list<number>('token_type', 'number'),
      bos: (get('add_bos_token') ?? addsBos) && bos in tokens ? bos : undefined,
    };
  };

  if (kind === 'llama') {
    const spaces = { prefix: get('add_space_prefix') !== false, collapse: get('remove_extra_whitespaces') === true };
    return { json: sentencePieceBpe(vocabulary(true, 1), list('scores', 'number'), spaces), warnings: [] };
  }
  if (kind === 'bert') {
    const tokens = list<string>('tokens', 'string').map(bertSpelling);
    return { json: wordPiece(tokens, get('normalizer.lowercase') !== false), warnings: [] };
  }
  if (kind === 'gpt2') {
    const rule = wordRule(get('pre'));
    const json = byteLevelBpe(vocabulary(rule?.addsBos ?? false), list('merges', 'string'), rule ?? {});
    const unknown = `The pre-tokenizer "${get('pre') ?? 'default'}" is unknown, so words are cut as GPT-2 cuts them. Token ids may differ from the model's own.`;
    return { json, warnings: rule ? [] : [unknown] };
  }
  throw new InputError(`The GGUF tokenizer "${kind}" is not supported; "gpt2", "llama" and "bert" are.`);
}
