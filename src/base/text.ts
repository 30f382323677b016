import { existsSync, readFileSync, statSync } from 'node:fs';
import { TextDecoder } from 'node:util';
import { createScanner, type ParseError, parse, printParseErrorCode } from 'jsonc-parser';
import { explainFileError, InputError } from './errors';

export function readFile(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw explainFileError(error, 'read', path);
  }
}

/** Gemma 3's tokenizer.json has a third of this. */
const MOST_SETTINGS_BYTES = 100_000_000;
/** Each takes about a hundred bytes once parsed. Gemma 3's tokenizer has half a million. */
const MOST_JSON_CONTAINERS = 5_000_000;
/** What a shell gives for a pipe that the user has set up. */
const PIPE = /^\/dev\/(stdin|fd\/\d+)$/;

/** For settings that are read whole: a device or a pipe would never end. */
export function checkReadable(path: string): void {
  if (PIPE.test(path) || !existsSync(path)) return;
  const stats = statSync(path);
  if (!stats.isFile()) throw new InputError(`${path} is ${stats.isDirectory() ? 'a folder' : 'not a regular file'}.`);
  if (stats.size > MOST_SETTINGS_BYTES) throw new InputError(`${path} is refused: it is larger than 100 MB.`);
}

/** Throws if parsing `json` could fill the heap, which no handler would survive. */
export function checkJsonSize(json: string, path: string): void {
  let count = 0;
  for (const bracket of '{[') {
    for (let at = json.indexOf(bracket); at >= 0; at = json.indexOf(bracket, at + 1)) {
      if (++count <= MOST_JSON_CONTAINERS) continue;
      throw new InputError(`${path} is refused: it has more than ${MOST_JSON_CONTAINERS} lists and objects.`);
    }
  }
}

const SNIFFED_BYTES = 4096;

/** What Windows and Python call some encodings. */
const OTHER_NAMES = new Map([
  ['cp932', 'shift_jis'],
  ['cp936', 'gbk'],
  ['cp949', 'euc-kr'],
  ['cp950', 'big5'],
  ['latin-1', 'latin1'],
  ['utf-8-sig', 'utf-8'],
]);

/** What a byte-order mark says, or for UTF-16 without one, the zero beside each Latin letter. */
function markedEncoding(bytes: Uint8Array): string | undefined {
  const mark = Buffer.from(bytes.subarray(0, 4)).toString('hex');
  if (mark === 'fffe0000' || mark === '0000feff') return 'utf-32';
  if (mark.startsWith('fffe')) return 'utf-16le';
  if (mark.startsWith('feff')) return 'utf-16be';
  if (mark.startsWith('efbbbf')) return 'utf-8';
  const head = bytes.subarray(0, SNIFFED_BYTES);
  const mostlyZero = (parity: number): boolean =>
    head.filter((byte, index) => index % 2 === parity && byte === 0).length > head.length / 4;
  if (mostlyZero(0) === mostlyZero(1)) return undefined;
  return mostlyZero(1) ? 'utf-16le' : 'utf-16be';
}

function decoderFor(encoding: string): TextDecoder {
  try {
    return new TextDecoder(OTHER_NAMES.get(encoding.toLowerCase()) ?? encoding, { fatal: true });
  } catch {
    throw new InputError(`"${encoding}" is not a known encoding. Use a name such as utf-8, windows-1252 or shift_jis.`);
  }
}

/** Text has few control codes. Some binary formats begin with text, so the middle is looked at too. */
export function looksBinary(bytes: Uint8Array, encoding = 'utf-8'): boolean {
  const used = markedEncoding(bytes) ?? encoding;
  if (used === 'utf-32') return false;
  const decoder = new TextDecoder(decoderFor(used).encoding);
  return [0, Math.floor(bytes.length / 4) * 2].some((start) => {
    const part = [...decoder.decode(bytes.subarray(start, start + SNIFFED_BYTES))];
    const controls = part.filter((character) => character < '\t' || (character > '\r' && character < '\x1a'));
    return controls.length > Math.max(1, part.length / 50);
  });
}

function firstInvalidLine(bytes: Uint8Array, encoding: string): number {
  const text = new TextDecoder(encoding).decode(bytes);
  return lineAt(text, text.indexOf('\ufffd'));
}

function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split(/\r\n?|\n/).length;
}

export interface Decoding {
  /** For a file that does not mark its own. */
  readonly encoding?: string;
  /** What to tell the user when the bytes do not fit the encoding. */
  readonly remedy?: string;
}

/** Decodes UTF-8, UTF-16 or the given encoding, drops stray zeros, and turns every line break into LF. */
export function decodeText(bytes: Uint8Array, path: string, { encoding, remedy }: Decoding = {}): string {
  const used = markedEncoding(bytes) ?? encoding ?? 'utf-8';
  if (used === 'utf-32') throw new InputError(`${path} is UTF-32 text. Save it as UTF-8.`);
  if (looksBinary(bytes, used)) throw new InputError(`${path} is a binary file, not text.`);
  const decoder = decoderFor(used);
  try {
    // Unless it is streaming, Node 20 reads windows-1252 as Latin-1 and loses its quotes and dashes.
    const text = decoder.decode(bytes, { stream: decoder.encoding === 'windows-1252' });
    return text.replace(/^\ufeff+|\0/g, '').replace(/\r\r?\n|\r/g, '\n');
  } catch {
    const line = firstInvalidLine(bytes, decoder.encoding);
    throw new InputError(`Line ${line} of ${path} is not ${used.toUpperCase()} text. ${remedy ?? 'Save it as UTF-8.'}`);
  }
}

/** What Python writes for numbers that JSON lacks, and the nearest that it has. */
const PYTHON_NUMBERS = new Map([
  ['Infinity', '1e999'],
  ['NaN', 'null'],
]);

function withoutPythonNumbers(text: string): string {
  const scanner = createScanner(text);
  const pieces: string[] = [];
  let done = 0;
  while (scanner.getPosition() < text.length) {
    scanner.scan();
    const [start, end] = [scanner.getTokenOffset(), scanner.getPosition()];
    const number = PYTHON_NUMBERS.get(text.slice(start, end));
    if (!number) continue;
    pieces.push(text.slice(done, start), number);
    done = end;
  }
  return pieces.join('') + text.slice(done);
}

/** Parses JSON as people edit it, with comments and trailing commas, and as Python writes it. */
export function parseJson(text: string, path: string, firstLine = 1): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // The tolerant parser is many times slower, which shows on a large tokenizer.json.
    const errors: ParseError[] = [];
    const plain = withoutPythonNumbers(text);
    let value: unknown;
    try {
      value = parse(plain, errors, { allowTrailingComma: true });
    } catch {
      throw new InputError(`${path} is not valid JSON: it is nested too deeply.`);
    }
    if (errors.length === 0) return value;
    const line = firstLine - 1 + lineAt(plain, errors[0].offset);
    throw new InputError(`${path} is not valid JSON: ${printParseErrorCode(errors[0].error)} on line ${line}.`);
  }
}

export function readText(path: string): string {
  checkReadable(path);
  return decodeText(readFile(path), path);
}

export function readJson(path: string): unknown {
  const text = readText(path);
  checkJsonSize(text, path);
  return parseJson(text, path);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function readJsonObject(path: string): Record<string, unknown> {
  const value = readJson(path);
  if (!isRecord(value)) throw new InputError(`${path} must hold a JSON object.`);
  return value;
}
