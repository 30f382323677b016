// Any file or folder of text, as a list of documents.
import { extname } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { InputError } from '../../base/errors';
import { decodeText, looksBinary, readFile } from '../../base/text';
import { filesUnder, statOf } from '../files';
import type { ReadOptions } from '../samples';
import { counted } from '../selection';
import type { ChatWriter } from './chat';
import { chooseFields, rowText } from './fields';
import { jsonRows } from './json';
import { MOST_TEXT_BYTES, tooMuchText } from './limit';
import { parquetRows } from './parquet';
import { tableRows } from './table';

export interface Reading extends ReadOptions {
  readonly chat: ChatWriter;
  warn(warning: string): void;
}

const ROW_READERS = new Map([
  ['.json', jsonRows],
  ['.jsonl', jsonRows],
  ['.ndjson', jsonRows],
  ['.csv', tableRows],
  ['.tsv', tableRows],
]);

const REMEDY = 'Name its encoding, as in --encoding windows-1252, or save it as UTF-8.';

function extensionOf(path: string): string {
  return extname(path.replace(/\.gz$/i, '')).toLowerCase();
}

function readBytes(path: string): Uint8Array {
  if (statOf(path).size > MOST_TEXT_BYTES) throw tooMuchText(path);
  const bytes = readFile(path);
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: MOST_TEXT_BYTES });
  } catch (error) {
    throw error instanceof RangeError ? tooMuchText(path) : new InputError(`${path} is a damaged gzip file.`);
  }
}

function textsOfRows(rows: readonly unknown[], path: string, { field, chat, warn }: Reading): string[] {
  const fields = chooseFields(rows, path, field);
  const texts = rows.flatMap((row) => rowText(row, fields, chat) ?? []);
  const where = fields.length > 0 ? ` in "${fields.join(',')}"` : '';
  if (texts.length === 0) throw new InputError(`${path} has no row with text${where}.`);
  if (texts.length < rows.length)
    warn(`Skipped ${counted(rows.length - texts.length, 'row')} of ${path} without text${where}.`);
  return texts;
}

/** Nothing, for a binary file. */
async function documentsOfFile(path: string, reading: Reading): Promise<string[] | undefined> {
  const { field, encoding } = reading;
  if (extensionOf(path) === '.parquet') return textsOfRows(await parquetRows(path, field), path, reading);
  const bytes = readBytes(path);
  if (looksBinary(bytes, encoding)) return undefined;
  const text = decodeText(bytes, path, { encoding, remedy: REMEDY });
  const readRows = ROW_READERS.get(extensionOf(path));
  if (readRows) return textsOfRows(readRows(text, path, field), path, reading);
  if (field !== undefined) reading.warn('--field has no effect on plain text; it is for JSON, CSV and Parquet files.');
  return [text];
}

async function documentsOfFolder(folder: string, reading: Reading): Promise<string[]> {
  const files: string[][] = [];
  const binary: string[] = [];
  let characters = 0;
  for (const path of filesUnder(folder)) {
    const documents = await documentsOfFile(path, reading);
    if (documents) files.push(documents);
    else binary.push(path);
    for (const document of documents ?? []) characters += document.length;
    if (characters > MOST_TEXT_BYTES) throw tooMuchText(folder);
  }
  if (files.length === 0) throw new InputError(`${folder} holds no text files, and this model reads text.`);
  if (binary.length > 0) reading.warn(`Skipped ${counted(binary.length, 'binary file')}, such as ${binary[0]}.`);
  return files.flat();
}

/** A plain file is one document, and each row of a data set is one. */
export async function readDocuments(path: string, reading: Reading): Promise<string[]> {
  if (statOf(path).isDirectory()) return documentsOfFolder(path, reading);
  const documents = await documentsOfFile(path, reading);
  if (documents) return documents;
  throw new InputError(`${path} is a binary file. This model reads text: plain, JSON, JSON Lines, CSV or Parquet.`);
}
