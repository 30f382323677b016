// The three kinds of tokenizer, each written out as a tokenizer.json from its bare vocabulary.
import { isolate, SPACE, type Stage, type TokenizerJson, TokenType, type Vocabulary } from './definition';

/** How a byte-level BPE cuts text into words. */
export interface WordRule {
  readonly before?: Stage;
  /** Replaces GPT-2's expression. */
  readonly regex?: string;
  readonly composes?: boolean;
  /** A word that is itself a token is never split. */
  readonly wholeWords?: boolean;
}

function idsByToken(tokens: readonly string[]): Record<string, number> {
  const ids: Record<string, number> = Object.create(null);
  for (let id = 0; id < tokens.length; id++) ids[tokens[id]] ??= id;
  return ids;
}

function addedTokens({ tokens, types }: Vocabulary): TokenizerJson['added_tokens'] {
  const matchedWhole: readonly number[] = [TokenType.unknown, TokenType.control, TokenType.userDefined];
  const plain = { single_word: false, lstrip: false, rstrip: false, normalized: false };
  return tokens.flatMap((content, id) =>
    content && matchedWhole.includes(types[id])
      ? [{ id, content, ...plain, special: types[id] !== TokenType.userDefined }]
      : [],
  );
}

function surround(tokens: readonly string[], first?: number, last?: number): Stage {
  const special = (id?: number): object[] =>
    id === undefined ? [] : [{ SpecialToken: { id: tokens[id], type_id: 0 } }];
  const text = (id: string, type: number): object => ({ Sequence: { id, type_id: type } });
  const single = [...special(first), text('A', 0), ...special(last)];
  const used = [first, last].filter((id) => id !== undefined);
  return {
    type: 'TemplateProcessing',
    single,
    pair: [...single, ...special(last === undefined ? first : undefined), text('B', 1), ...special(last)],
    special_tokens: Object.fromEntries(
      used.map((id) => [tokens[id], { id: tokens[id], ids: [id], tokens: [tokens[id]] }]),
    ),
  };
}

export function byteLevelBpe(vocabulary: Vocabulary, merges: readonly string[], rule: WordRule): TokenizerJson {
  const bytes = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: false, use_regex: !rule.regex };
  const cuts = [rule.before, rule.regex && isolate(rule.regex)].filter(Boolean);
  return {
    version: '1.0',
    added_tokens: addedTokens(vocabulary),
    normalizer: rule.composes ? { type: 'NFC' } : null,
    pre_tokenizer: cuts.length > 0 ? { type: 'Sequence', pretokenizers: [...cuts, bytes] } : bytes,
    post_processor: surround(vocabulary.tokens, vocabulary.bos),
    decoder: bytes,
    model: { type: 'BPE', ignore_merges: rule.wholeWords ?? false, vocab: idsByToken(vocabulary.tokens), merges },
  };
}

/** SentencePiece joins the neighbours whose union scores highest, so every way to halve a token is a merge. */
function mergesByScore({ tokens, types }: Vocabulary, scores: ArrayLike<number>): [string, string][] {
  const normal = [...tokens.keys()].filter((id) => (types[id] ?? TokenType.normal) === TokenType.normal);
  const known = new Set(normal.map((id) => tokens[id]));
  const merges: [string, string][] = [];
  for (const id of normal.sort((a, b) => scores[b] - scores[a] || a - b)) {
    const token = tokens[id];
    for (let cut = token.length - 1; cut > 0; cut--) {
      const left = token.slice(0, cut);
      if (known.has(left) && known.has(token.slice(cut))) merges.push([left, token.slice(cut)]);
    }
  }
  return merges;
}

export function sentencePieceBpe(
  vocabulary: Vocabulary,
  scores: ArrayLike<number>,
  spaces: { readonly prefix: boolean; readonly collapse: boolean },
): TokenizerJson {
  const { tokens, types, bos } = vocabulary;
  const normalizers = [
    spaces.collapse && { type: 'Replace', pattern: { Regex: String.raw`\A +|(?<= ) +| +\z` }, content: '' },
    spaces.prefix && { type: 'Prepend', prepend: SPACE },
    { type: 'Replace', pattern: { String: ' ' }, content: SPACE },
  ];
  const decoders = [
    { type: 'Replace', pattern: { String: SPACE }, content: ' ' },
    { type: 'ByteFallback' },
    { type: 'Fuse' },
    spaces.prefix && { type: 'Strip', content: ' ', start: 1, stop: 0 },
  ];
  return {
    version: '1.0',
    added_tokens: addedTokens(vocabulary),
    normalizer: { type: 'Sequence', normalizers: normalizers.filter(Boolean) },
    pre_tokenizer: null,
    post_processor: surround(tokens, bos),
    decoder: { type: 'Sequence', decoders: decoders.filter(Boolean) },
    model: {
      type: 'BPE',
      unk_token: tokens.find((_, id) => types[id] === TokenType.unknown) ?? null,
      fuse_unk: true,
      byte_fallback: true,
      vocab: idsByToken(tokens),
      merges: mergesByScore(vocabulary, scores),
    },
  };
}

export function wordPiece(tokens: readonly string[], lowercase: boolean): TokenizerJson {
  const specials = ['[PAD]', '[UNK]', '[CLS]', '[SEP]', '[MASK]'];
  const types = tokens.map((token) => (specials.includes(token) ? TokenType.control : TokenType.normal));
  const vocab = idsByToken(tokens);
  return {
    version: '1.0',
    added_tokens: addedTokens({ tokens, types }),
    normalizer: {
      type: 'BertNormalizer',
      clean_text: true,
      handle_chinese_chars: true,
      strip_accents: null,
      lowercase,
    },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    post_processor: surround(tokens, vocab['[CLS]'], vocab['[SEP]']),
    decoder: { type: 'WordPiece', prefix: '##', cleanup: true },
    model: {
      type: 'WordPiece',
      unk_token: '[UNK]',
      continuing_subword_prefix: '##',
      max_input_chars_per_word: 100,
      vocab,
    },
  };
}
