// @huggingface/tokenizers, adjusted where it departs from the Rust library or is slow.
import { PreTokenizer, Tokenizer } from '@huggingface/tokenizers';
import { isolate, SPACE, type Stage, type TokenizerJson } from './definition';

/** The library reads "digit" and "word" as ASCII in these two stages; its Split knows Unicode. */
function unicodeAware(stage: Stage): Stage {
  if (stage.type === 'Digits') return isolate(stage.individual_digits ? String.raw`\p{N}` : String.raw`\p{N}+`);
  if (stage.type === 'Whitespace') return { ...isolate(String.raw`\w+|[^\w\s]+`), behavior: 'Removed', invert: true };
  if (stage.type === 'Sequence') return { ...stage, pretokenizers: (stage.pretokenizers as Stage[]).map(unicodeAware) };
  return stage;
}

/**
 * SentencePiece treats a whole text as one word. Cutting it before each space that no token reaches across gives
 * the same ids, and lets the library remember the words that it has seen.
 */
class CutAtSpaces extends PreTokenizer {
  private readonly cut: RegExp;

  constructor(
    private readonly first: PreTokenizer | null,
    tokens: readonly string[],
  ) {
    super();
    const beforeSpace = new RegExp(`.(?=${SPACE})`, 'gsu');
    const joined = new Set(
      tokens.flatMap((token) => (token.includes(SPACE, 1) ? (token.match(beforeSpace) ?? []) : [])),
    );
    const escaped = [...joined].map((character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
    this.cut = new RegExp(`(?=${SPACE})(?<![${escaped.join('')}])`, 'u');
  }

  override pre_tokenize_text(text: string, options?: object): string[] {
    return (this.first?.pre_tokenize(text, options) ?? [text]).flatMap((part) => part.split(this.cut));
  }
}

export function libraryTokenizer(json: TokenizerJson): Tokenizer {
  const corrected = { ...json, pre_tokenizer: json.pre_tokenizer && unicodeAware(json.pre_tokenizer) };
  const tokenizer = new Tokenizer(corrected, { clean_up_tokenization_spaces: false });
  if (tokenizer.model && tokenizer.token_to_id(SPACE) !== undefined && !json.model.ignore_merges)
    tokenizer.pre_tokenizer = new CutAtSpaces(tokenizer.pre_tokenizer, tokenizer.model.vocab);
  return tokenizer;
}
