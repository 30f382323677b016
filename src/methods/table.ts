import { InputError } from '../base/errors';
import { didYouMean } from '../base/suggest';
import { alps } from './alps';
import { armor } from './armor';
import { gptq } from './gptq';
import { magnitude } from './magnitude';
import type { Method } from './method';
import { nowag } from './nowag';
import { obc } from './obc';
import { obq } from './obq';
import { rtn } from './rtn';
import { sparsegpt } from './sparsegpt';
import { wanda } from './wanda';

/** Every method, in the order in which menus offer them. */
export const METHODS: readonly Method[] = [magnitude, wanda, nowag, sparsegpt, armor, obc, alps, rtn, gptq, obq];

export function methodById(id: string): Method {
  const method = METHODS.find((candidate) => candidate.id === id);
  if (method) return method;
  const ids = METHODS.map((candidate) => candidate.id);
  throw new InputError(`There is no method "${id}".${didYouMean(id, ids)}`);
}
