import { InputError } from '../base/errors';
import { didYouMean } from '../base/suggest';
import { alps } from './alps';
import { magnitude } from './magnitude';
import type { Method } from './method';

/** Every method, in the order in which menus offer them. */
export const METHODS: readonly Method[] = [magnitude, alps];

export function methodById(id: string): Method {
  const method = METHODS.find((candidate) => candidate.id === id);
  if (method) return method;
  const ids = METHODS.map((candidate) => candidate.id);
  throw new InputError(`There is no method "${id}".${didYouMean(id, ids)}`);
}
