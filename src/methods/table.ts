import { InputError } from '../base/errors';
import { didYouMean } from '../base/suggest';
import { alps } from './alps';
import { armor } from './armor';
import { cap } from './cap';
import { cast } from './cast';
import { distill } from './distill';
import { gptq } from './gptq';
import { hassleFree } from './hassle-free';
import { hyperprune } from './hyperprune';
import { kronecker } from './kronecker';
import { leap } from './leap';
import { losa } from './losa';
import { magnitude } from './magnitude';
import { maskpro } from './maskpro';
import { mfac } from './mfac';
import { nowag } from './nowag';
import { obc } from './obc';
import { obq } from './obq';
import { optima } from './optima';
import { osscar } from './osscar';
import { raSparc } from './ra-sparc';
import { rtn } from './rtn';
import { slim } from './slim';
import { slimFt } from './slim-ft';
import { snows } from './snows';
import { sparc } from './sparc';
import { sparsegpt } from './sparsegpt';
import { susi } from './susi';
import { targetedLowRank } from './targeted-low-rank';
import type { AnyMethod } from './training/method';
import { wanda } from './wanda';
import { woodfisher } from './woodfisher';

/** Every method, in the order in which menus offer them. */
export const METHODS: readonly AnyMethod[] = [
  magnitude,
  wanda,
  nowag,
  sparsegpt,
  armor,
  obc,
  alps,
  kronecker,
  rtn,
  gptq,
  obq,
  optima,
  osscar,
  hassleFree,
  slim,
  targetedLowRank,
  sparc,
  woodfisher,
  mfac,
  cap,
  susi,
  leap,
  maskpro,
  hyperprune,
  distill,
  snows,
  cast,
  losa,
  raSparc,
  slimFt,
];

/** Not a method, but asked for like one: the engine replaces it by the steps that it chooses. */
export const AUTO = 'auto';

export function methodById(id: string): AnyMethod {
  const method = METHODS.find((candidate) => candidate.id === id);
  if (method) return method;
  if (id === AUTO) throw new InputError('auto chooses whole steps, so it only works as the one method of a step.');
  const ids = [...METHODS.map((candidate) => candidate.id), AUTO];
  throw new InputError(`There is no method "${id}".${didYouMean(id, ids)}`);
}
