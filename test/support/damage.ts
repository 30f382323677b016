import fc from 'fast-check';
import { InputError } from '../../src/base/errors';

export function tolerate(error) {
  if (!(error instanceof InputError)) throw error;
}

const NUMBERS = [0, 1, 2, 3, -1, 0.5, 2 ** 16, 2 ** 31, 2 ** 32, 2 ** 53 - 1, 1e308];
const TEXTS = ['', '__proto__', 'constructor', '..', '.', '\0', '0:0', '9:4', '1:99999999999', '[', '**', 'F16', 'I8'];
const ODD = [...NUMBERS, ...TEXTS, undefined, null, true, [], {}, [0], [[]], [2 ** 40, 0], ['']];

function pathsIn(value, path = []) {
  const inner = typeof value === 'object' && value ? Object.keys(value) : [];
  return [path, ...inner.flatMap((key) => pathsIn(value[key], [...path, key]))];
}

function replaced(value, [key, ...rest], by) {
  if (key === undefined) return by;
  if (typeof value !== 'object' || !value) return value;
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, { [key]: replaced(value[key], rest, by) });
}

/** `seed` with one or two of its values replaced by odd ones, or left out. */
export function damagedJson(seed) {
  const edit = fc.noBias(fc.tuple(fc.constantFrom(...pathsIn(seed)), fc.constantFrom(...ODD)));
  return fc
    .array(edit, { minLength: 1, maxLength: 2 })
    .map((edits) => edits.reduce((value, [path, by]) => replaced(value, path, by), seed) ?? null);
}
