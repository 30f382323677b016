// Finds the text in the rows of a JSON, CSV or Parquet file.
import { InputError } from '../../base/errors';
import { didYouMean } from '../../base/suggest';
import { isRecord } from '../../base/text';
import { asConversation, type ChatWriter } from './chat';

const USUAL_FIELDS = ['text', 'messages', 'conversations', 'conversation', 'content'];
const SNIFFED_ROWS = 200;

function plain(name: string): string {
  return name.trim().toLowerCase();
}

/** The one of `names` that is `wanted`, if need be in another case or with spaces around it. */
function match(names: readonly string[], wanted: string): string | undefined {
  return names.includes(wanted) ? wanted : names.find((name) => plain(name) === plain(wanted));
}

/** The fields that a `--field` value lists, or without one the usual text field; nothing if any is absent. */
export function namedFields(names: readonly string[], field: string | undefined): string[] | undefined {
  const choices = field === undefined ? USUAL_FIELDS.map((name) => [name]) : [[field], field.split(',')];
  return choices
    .map((choice) => choice.map((wanted) => match(names, wanted)))
    .find((found): found is string[] => !found.includes(undefined));
}

/** Nested objects become dotted names. */
function flatten(row: Record<string, unknown>, depth = 4): [string, unknown][] {
  return Object.entries(row).flatMap(([name, value]): [string, unknown][] =>
    isRecord(value) && depth > 0
      ? flatten(value, depth - 1).map(([inner, leaf]) => [`${name}.${inner}`, leaf])
      : [[name, value]],
  );
}

function isProse(value: unknown): boolean {
  return typeof value === 'string'
    ? /\p{L}\S* +\S*\p{L}/u.test(value.slice(0, 500))
    : asConversation(value) !== undefined;
}

/** The fields that hold the text: those named, else a usual one, else the only one with sentences in it. */
export function chooseFields(rows: readonly unknown[], path: string, field: string | undefined): string[] {
  const cells = rows
    .filter(isRecord)
    .slice(0, SNIFFED_ROWS)
    .flatMap((row) => flatten(row));
  const names = [...new Set(cells.map(([name]) => name))];
  const named = namedFields(names, field);
  if (named || names.length === 0) return named ?? [];
  const listing = `Its fields are ${names
    .slice(0, 20)
    .map((name) => `"${name}"`)
    .join(', ')}.`;
  if (field !== undefined)
    throw new InputError(`${path} has no field "${field}".${didYouMean(field, names)} ${listing}`);
  const holding = (test: (value: unknown) => boolean): string[] => [
    ...new Set(cells.filter(([, value]) => test(value)).map(([name]) => name)),
  ];
  const only = [holding(isProse), holding((value) => typeof value === 'string')].find(({ length }) => length === 1);
  if (only) return only;
  throw new InputError(`Cannot tell which field of ${path} holds the text; name it with --field. ${listing}`);
}

function textOf(value: unknown, chat: ChatWriter): string | undefined {
  if (typeof value === 'string') return value;
  const conversation = asConversation(value);
  if (conversation) return chat(conversation);
  const lines = Array.isArray(value) && value.length > 0 && value.every((line) => typeof line === 'string');
  return lines ? value.join('\n') : undefined;
}

/** A row's text, or nothing if it has none. A row that is itself a string or a conversation needs no field. */
export function rowText(row: unknown, fields: readonly string[], chat: ChatWriter): string | undefined {
  const cells = isRecord(row) ? new Map(flatten(row)) : undefined;
  const values = cells ? fields.map((name) => cells.get(match([...cells.keys()], name) ?? name)) : [row];
  const texts = values.flatMap((value) => textOf(value, chat) ?? []);
  return texts.length === 0 ? undefined : texts.filter(Boolean).join('\n').replace(/\r\n?/g, '\n');
}
