import type { Tokenizer as LibraryTokenizer } from '@huggingface/tokenizers';
import { InputError, messageOf } from '../base/errors';
import type { Checkpoint } from '../formats/checkpoint';
import { folderOf } from './files';
import type { TokenizerDefinition } from './tokenizers/definition';
import { readSettings, type TokenizerSettings, tokenizerFromFolder, tokenText } from './tokenizers/folder';
import { tokenizerFromGguf } from './tokenizers/gguf';
import { libraryTokenizer } from './tokenizers/library';

export interface Tokenizer {
  readonly warnings: readonly string[];
  /** The ids of a text, after one BOS if the tokenizer adds one; only the first `limit`, if that is given. */
  encode(text: string, limit?: number): Int32Array;
  decode(ids: ArrayLike<number>): string;
}

const CHUNK_CHARACTERS = 16_384;
/** Stands for the text before a chunk, so that the chunk is not given a text's leading space. */
const ANCHOR = 'a';

/** Cuts between a letter and a space or line break, which no token spans. */
function* chunks(text: string): Generator<string> {
  const boundary = /(?<=\p{L})[ \n]/gu;
  for (let start = 0; start < text.length; ) {
    boundary.lastIndex = start + CHUNK_CHARACTERS;
    const end = boundary.exec(text)?.index ?? text.length;
    yield text.slice(start, end);
    start = end;
  }
}

function leadingIds(library: LibraryTokenizer, settings: TokenizerSettings): number[] {
  if (settings.add_bos_token === false) return [];
  const framed = library.post_processor?.post_process([ANCHOR], null, true).tokens ?? [ANCHOR];
  const lead = framed.slice(0, framed.indexOf(ANCHOR));
  if (lead.length === 0 && settings.add_bos_token === true) lead.push(tokenText(settings.bos_token) ?? '');
  return lead.flatMap((token) => library.token_to_id(token) ?? []);
}

function createTokenizer({ json, warnings }: TokenizerDefinition, settings: TokenizerSettings): Tokenizer {
  const library = libraryTokenizer(json);
  const bare = (text: string): number[] => library.encode(text, { add_special_tokens: false }).ids;
  const lead = leadingIds(library, settings);
  const anchorLength = bare(ANCHOR).length;
  return {
    warnings,
    encode(text, limit = Infinity) {
      const parts = [Int32Array.from(lead)];
      let total = lead.length;
      for (const chunk of chunks(text)) {
        if (total >= limit) break;
        const part = parts.length === 1 ? bare(chunk) : bare(ANCHOR + chunk).slice(anchorLength);
        parts.push(Int32Array.from(part));
        total += part.length;
      }
      const ids = new Int32Array(total);
      let offset = 0;
      for (const part of parts) {
        ids.set(part, offset);
        offset += part.length;
      }
      return ids.subarray(0, Math.min(total, limit));
    },
    decode: (ids) => (ids.length === 0 ? '' : library.decode(Array.from(ids))),
  };
}

function readTokenizer(checkpoint: Checkpoint): Tokenizer {
  if (checkpoint.format === 'gguf') return createTokenizer(tokenizerFromGguf(checkpoint.config), {});
  const folder = folderOf(checkpoint);
  const settings = readSettings(folder);
  return createTokenizer(tokenizerFromFolder(folder, settings), settings);
}

const loaded = new WeakMap<Checkpoint, Tokenizer>();

/** The tokenizer in a GGUF file, or in the files beside any other checkpoint. */
export function loadTokenizer(checkpoint: Checkpoint): Tokenizer {
  try {
    const tokenizer = loaded.get(checkpoint) ?? readTokenizer(checkpoint);
    loaded.set(checkpoint, tokenizer);
    return tokenizer;
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(`The tokenizer of ${checkpoint.path} is damaged or of an unknown kind: ${messageOf(error)}`);
  }
}
