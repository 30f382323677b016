import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { InputError } from '../../base/errors';
import { readJsonObject, readText } from '../../base/text';
import { type TokenizerDefinition, type TokenizerJson, TokenType } from './definition';
import { byteLevelBpe, wordPiece } from './families';
import { readSentencePiece } from './sentencepiece';
import { wordRule } from './word-rules';

/** The content of tokenizer_config.json. */
export type TokenizerSettings = Readonly<Record<string, unknown>>;

const NO_STAGES = { added_tokens: [], normalizer: null, pre_tokenizer: null, post_processor: null, decoder: null };

export function readSettings(folder: string): TokenizerSettings {
  const path = join(folder, 'tokenizer_config.json');
  return existsSync(path) ? readJsonObject(path) : {};
}

/** A setting such as `bos_token`, which is either the token or a record of it. */
export function tokenText(setting: unknown): string | undefined {
  const text = typeof setting === 'object' && setting && 'content' in setting ? setting.content : setting;
  return typeof text === 'string' ? text : undefined;
}

function lines(path: string): string[] {
  return readText(path).replace(/\n$/, '').split('\n');
}

function vocabAndMerges(folder: string, settings: TokenizerSettings): TokenizerJson {
  const path = join(folder, 'vocab.json');
  const entries = Object.entries(readJsonObject(path));
  const tokens = new Array<string>(entries.length).fill('');
  for (const [token, id] of entries) {
    if (typeof id !== 'number' || !(id in tokens))
      throw new InputError(`${path} gives "${token}" the invalid id ${id}.`);
    tokens[id] = token;
  }
  const specials = [
    '<|endoftext|>',
    ...['bos', 'eos', 'unk', 'pad'].map((role) => tokenText(settings[`${role}_token`])),
  ];
  const types = tokens.map((token) => (specials.includes(token) ? TokenType.control : TokenType.normal));
  const merges = lines(join(folder, 'merges.txt')).filter((line) => line && !line.startsWith('#version'));
  const rule = /^Qwen2/.test(String(settings.tokenizer_class)) ? wordRule('qwen2') : undefined;
  return byteLevelBpe({ tokens, types }, merges, rule ?? {});
}

/** Without a tokenizer.json, tokens added after training are listed in tokenizer_config.json. */
function withAddedTokens(json: TokenizerJson, settings: TokenizerSettings): TokenizerJson {
  const listed = Object.entries(settings.added_tokens_decoder ?? {}).map(([id, token]) => ({
    ...token,
    id: Number(id),
  }));
  return { ...json, added_tokens: [...json.added_tokens, ...listed] };
}

/** The tokenizer of a Hugging Face folder, from the first kind of file that it has. */
export function tokenizerFromFolder(folder: string, settings: TokenizerSettings): TokenizerDefinition {
  const has = (name: string): boolean => existsSync(join(folder, name));
  if (has('tokenizer.json')) {
    const json = { ...NO_STAGES, ...readJsonObject(join(folder, 'tokenizer.json')) };
    return { json: json as unknown as TokenizerJson, warnings: [] };
  }
  if (has('tokenizer.model')) {
    const { json, warnings } = readSentencePiece(join(folder, 'tokenizer.model'));
    return { json: withAddedTokens(json, settings), warnings };
  }
  if (has('vocab.json') && has('merges.txt'))
    return { json: withAddedTokens(vocabAndMerges(folder, settings), settings), warnings: [] };
  if (has('vocab.txt')) {
    const json = wordPiece(lines(join(folder, 'vocab.txt')), settings.do_lower_case !== false);
    return { json: withAddedTokens(json, settings), warnings: [] };
  }
  throw new InputError(`${folder} has no tokenizer. Put the model's tokenizer.json there.`);
}
