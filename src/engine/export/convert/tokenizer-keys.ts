// A Hugging Face tokenizer as GGUF's `tokenizer.` keys.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { InputError } from '../../../base/errors';
import { readText } from '../../../base/text';
import { folderOf } from '../../../data/files';
import { loadTokenizer } from '../../../data/tokenizer';
import { type Stage, type TokenizerJson, TokenType } from '../../../data/tokenizers/definition';
import { readSettings, type TokenizerSettings, tokenizerFromFolder, tokenText } from '../../../data/tokenizers/folder';
import { WORD_RULES } from '../../../data/tokenizers/word-rules';
import type { Checkpoint } from '../../../formats/checkpoint';
import type { GgufKey } from '../../../formats/gguf/values';
import { ggufKey } from '../../../formats/gguf/write';

const UNUSED = 5;
const BYTE = 6;
const TOKENIZER_FILES = ['tokenizer.json', 'tokenizer.model', 'vocab.json'];

/** Each special token's name in tokenizer_config.json and in GGUF. */
export const SPECIAL_TOKENS = { bos: 'bos', eos: 'eos', unk: 'unknown', pad: 'padding' };

interface Converted {
  readonly keys: readonly GgufKey[];
  readonly warnings: readonly string[];
}

function stagesOf(stage: Stage | null): Stage[] {
  if (stage?.type !== 'Sequence') return stage ? [stage] : [];
  return ((stage.pretokenizers ?? stage.normalizers) as Stage[]).flatMap(stagesOf);
}

/** One token for each row of the embedding. */
function vocabularyOf({ model, added_tokens }: TokenizerJson, size: number): { tokens: string[]; types: number[] } {
  const tokens = Array.from({ length: size }, (_, id) => `[PAD${id}]`);
  const types = new Array<number>(size).fill(UNUSED);
  const put = (id: number, token: string, type: number): void => {
    if (id >= size) return;
    tokens[id] = token;
    types[id] = token === model.unk_token ? TokenType.unknown : type;
  };
  for (const [token, id] of Object.entries(model.vocab as Record<string, number>)) {
    put(id, token, model.byte_fallback && /^<0x[0-9A-F]{2}>$/.test(token) ? BYTE : TokenType.normal);
  }
  for (const { id, content, special } of added_tokens)
    put(Number(id), String(content), special ? TokenType.control : TokenType.userDefined);
  return { tokens, types };
}

function mergesOf({ model }: TokenizerJson): string[][] {
  return (model.merges as (string | string[])[]).map((merge) => (typeof merge === 'string' ? merge.split(' ') : merge));
}

/** llama.cpp knows each way of cutting words by a name. */
function byteLevelKeys(json: TokenizerJson, stages: readonly Stage[]): Converted {
  const regexes = stages
    .filter(({ type }) => type === 'Split')
    .map(({ pattern }) => (pattern as { Regex?: string }).Regex);
  const digits = stages.some(({ type, individual_digits }) => type === 'Digits' && individual_digits);
  const plain = stages.every(
    ({ type, add_prefix_space }) => ['NFC', 'Split', 'Digits', 'ByteLevel'].includes(type) && !add_prefix_space,
  );
  const cutting = WORD_RULES.filter(
    ({ regex = '', before }) => plain && regex === regexes.join() && Boolean(before) === digits,
  );
  const composes = stages.some(({ type }) => type === 'NFC');
  const rule =
    cutting.find(
      (each) => Boolean(each.composes) === composes && Boolean(each.wholeWords) === Boolean(json.model.ignore_merges),
    ) ?? cutting.at(0);
  return {
    keys: [
      ggufKey('tokenizer.ggml.model', 'string', 'gpt2'),
      ggufKey('tokenizer.ggml.pre', 'string', rule?.names[0] ?? 'default'),
      ggufKey(
        'tokenizer.ggml.merges',
        'string',
        mergesOf(json).map((merge) => merge.join(' ')),
      ),
    ],
    warnings: rule
      ? []
      : [
          "SparseLens knows no name in llama.cpp for this tokenizer's way of cutting words, so token ids may differ there.",
        ],
  };
}

/** llama.cpp joins the neighbours whose union scores highest, so a token scores by its earliest merge. */
function sentencePieceKeys(json: TokenizerJson, stages: readonly Stage[], tokens: readonly string[]): Converted {
  const merges = mergesOf(json);
  const ranks = new Map(merges.map((merge, rank): [string, number] => [merge.join(''), rank]).reverse());
  const prefixes = stages.some(
    ({ type, prepend_scheme, add_prefix_space }) =>
      type === 'Prepend' || (type === 'Metaspace' && prepend_scheme !== 'never' && add_prefix_space !== false),
  );
  return {
    keys: [
      ggufKey('tokenizer.ggml.model', 'string', 'llama'),
      ggufKey('tokenizer.ggml.pre', 'string', 'default'),
      ggufKey(
        'tokenizer.ggml.scores',
        'f32',
        tokens.map((token) => -(ranks.get(token) ?? merges.length)),
      ),
      ggufKey('tokenizer.ggml.add_space_prefix', 'bool', prefixes),
    ],
    warnings: [],
  };
}

function specialKeys(checkpoint: Checkpoint, settings: TokenizerSettings, tokens: readonly string[]): GgufKey[] {
  const [leading] = loadTokenizer(checkpoint).encode('');
  const ids = Object.entries(SPECIAL_TOKENS).flatMap(([role, name]) => {
    const named = tokens.indexOf(tokenText(settings[`${role}_token`]) ?? '');
    const candidates = [role === 'bos' ? leading : undefined, named, checkpoint.config[`${role}_token_id`]].flat();
    const id = candidates.find((candidate) => typeof candidate === 'number' && candidate in tokens);
    return id === undefined ? [] : [ggufKey(`tokenizer.ggml.${name}_token_id`, 'u32', Number(id))];
  });
  return [...ids, ggufKey('tokenizer.ggml.add_bos_token', 'bool', leading !== undefined)];
}

function templateKeys(folder: string, { chat_template: given }: TokenizerSettings): GgufKey[] {
  const path = join(folder, 'chat_template.jinja');
  const listed = Array.isArray(given) ? given.find((each) => each?.name === 'default')?.template : given;
  const template: unknown = existsSync(path) ? readText(path) : listed;
  return typeof template === 'string' ? [ggufKey('tokenizer.chat_template', 'string', template)] : [];
}

/** Throws InputError, with a clause, for a kind of tokenizer that is not converted. */
export function tokenizerKeys(checkpoint: Checkpoint, size: number): Converted {
  const folder = folderOf(checkpoint);
  if (!TOKENIZER_FILES.some((name) => existsSync(join(folder, name)))) {
    const warnings = [`${folder} has no tokenizer, so the GGUF file takes token ids but no text.`];
    return { keys: [ggufKey('tokenizer.ggml.model', 'string', 'none')], warnings };
  }
  const { warnings } = loadTokenizer(checkpoint);
  const settings = readSettings(folder);
  const { json } = tokenizerFromFolder(folder, settings);
  const stages = [json.normalizer, json.pre_tokenizer].flatMap(stagesOf);
  const byteLevel = stages.some(({ type }) => type === 'ByteLevel');
  if (!Array.isArray(json.model.merges) || !(byteLevel || json.model.byte_fallback)) {
    throw new InputError('its tokenizer is neither a byte-level BPE nor a SentencePiece BPE with byte fallback.');
  }
  const { tokens, types } = vocabularyOf(json, size);
  const own = byteLevel ? byteLevelKeys(json, stages) : sentencePieceKeys(json, stages, tokens);
  return {
    keys: [
      ...own.keys,
      ggufKey('tokenizer.ggml.tokens', 'string', tokens),
      ggufKey('tokenizer.ggml.token_type', 'i32', types),
      ...specialKeys(checkpoint, settings, tokens),
      ...templateKeys(folder, settings),
    ],
    warnings: [...warnings, ...own.warnings],
  };
}
