import * as z from 'zod';
import { InputError } from '../../base/errors';
import { didYouMean } from '../../base/suggest';
import { AUTO } from '../../methods/table';
import type { Step } from '../../protocol/recipe';
import type { MethodInfo } from '../../protocol/reports';

const TIME_BUDGET = { type: 'number', description: 'The seconds that it may take.', default: 300 } as const;

export const AUTO_INFO: MethodInfo = {
  id: AUTO,
  title: 'Auto',
  summary: 'Chooses the methods and their settings that give the best result within a time budget.',
  kind: 'prune',
  scope: 'model',
  needs: ['weights', 'gram'],
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: '2:4', bits: null, groupSize: null },
  options: { timeBudget: TIME_BUDGET },
  accepts: [],
  requires: [],
  iterative: false,
  chooses: true,
};

export function isAuto({ methods }: Step): boolean {
  return methods.length === 1 && methods[0] === AUTO;
}

/** The step's budget in seconds. Throws for an option that `auto` does not have. */
export function budgetOf({ options: { timeBudget = TIME_BUDGET.default, ...others } = {} }: Step): number {
  const [unknown] = Object.keys(others);
  if (unknown) throw new InputError(`auto has no option "${unknown}".${didYouMean(unknown, ['timeBudget'])}`);
  const seconds = z.number().positive().safeParse(timeBudget);
  if (seconds.success) return seconds.data;
  throw new InputError(`The time budget must be a positive number of seconds, not ${timeBudget}.`);
}
