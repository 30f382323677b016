import { InputError } from '../../base/errors';
import { isRecord, parseJson } from '../../base/text';
import { asConversation } from './chat';
import { namedFields } from './fields';

function isJson(line: string): boolean {
  try {
    JSON.parse(line);
    return true;
  } catch {
    return false;
  }
}

function jsonLines(text: string, path: string): unknown[] {
  return text.split('\n').flatMap((untrimmed, index) => {
    // Trimming also removes the byte-order marks that joining files leaves behind.
    const line = untrimmed.trim().replace(/,$/, '');
    if (line === '' || line.startsWith('//') || line.startsWith('#')) return [];
    return [parseJson(line, path, index + 1)];
  });
}

/** A list, a list under one key such as "data", or columns as pandas and Datasets write them. */
function rowsOfDocument(document: unknown, path: string, field: string | undefined): unknown[] {
  if (asConversation(document)) return [document];
  if (Array.isArray(document)) return document;
  if (!isRecord(document)) return [document];
  const [name, ...others] = namedFields(Object.keys(document), field) ?? [];
  if (name !== undefined) {
    const column = document[name];
    if (others.length > 0 || typeof column !== 'object' || !column || asConversation(column)) return [document];
    return Object.values(column).map((value) => ({ [name]: value }));
  }
  const lists = Object.entries(document).filter(([, value]) => Array.isArray(value) && !asConversation(value));
  if (lists.length > 1)
    throw new InputError(`${path} holds several lists (${lists.map(([key]) => key).join(', ')}). Save one on its own.`);
  return lists.length === 1 ? (lists[0][1] as unknown[]) : [document];
}

/** The rows of JSON or JSON Lines, whichever the text is: the two go by each other's extensions. */
export function jsonRows(text: string, path: string, field: string | undefined): unknown[] {
  const lines = text.trim().split('\n', 2);
  if (lines[0] === '') return [];
  const opensDocument = /^[[{]\s*$|^\[\s*[{"]/.test(lines[0]) && !isJson(lines[0]);
  const linewise = /\.(jsonl|ndjson)(\.gz)?$/i.test(path) ? !opensDocument : isJson(lines[0]);
  return lines.length > 1 && linewise ? jsonLines(text, path) : rowsOfDocument(parseJson(text, path), path, field);
}
