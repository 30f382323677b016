// Replaces a recipe's `auto` steps by the steps that they choose, which it runs on the way.
import type { Monitor } from '../../base/monitor';
import type { Step } from '../../protocol/recipe';
import { keyOf } from '../cache';
import { fingerprintOf, stampOf } from '../open-models';
import { prepareSource } from '../statistics/cached';
import type { Workspace } from '../workspace';
import { budgetOf, isAuto } from './declaration';
import { ladderFor, quickestOf, type Rung } from './ladder';
import { chooseOneShot } from './one-shot';
import { recoveryAfter } from './recovery';
import { Trials } from './trials';

/** The choice depends on the clock, so it is remembered: the same request then resumes, and ends with the same bytes. */
interface Choice {
  readonly steps: Step[];
  readonly complete: boolean;
}

async function choose(
  workspace: Workspace,
  earlier: readonly Step[],
  ladder: readonly Rung[],
  budget: number,
  monitor: Monitor,
): Promise<Step[]> {
  const { model, cache, source, calibration } = workspace;
  const trials = new Trials(workspace, earlier, budget, monitor);
  const data = calibration.path ?? calibration.stats;
  const key = keyOf(
    'auto',
    fingerprintOf(model),
    calibration,
    stampOf(data ? [data] : []),
    earlier,
    ladder[0](1),
    budget,
  );
  const known = cache.get<Choice>(key);
  if (known?.complete) return known.steps;
  if (source.chosen || !source.unavailable) await prepareSource(workspace, monitor);
  else monitor.warn(`auto goes by the weights alone, which gives a poor result. ${source.unavailable}`);

  const start = known?.steps[0] ?? (await chooseOneShot(trials, ladder));
  cache.put(key, { steps: [start], complete: false } satisfies Choice);
  await trials.run('', [start]);
  const recovery = await recoveryAfter(trials, start);
  const steps = recovery ? [start, recovery] : [start];
  cache.put(key, { steps, complete: !monitor.shouldStop() } satisfies Choice);
  const overrun = trials.overrun();
  if (overrun) monitor.warn(overrun);
  return steps;
}

/** Undefined if no step is `auto`. `adapt` has the last word on each step that is tried. */
export async function chooseSteps(
  workspace: Workspace,
  steps: readonly Step[],
  monitor: Monitor,
  adapt = (step: Step): Step => step,
): Promise<Step[] | undefined> {
  if (!steps.some(isAuto)) return undefined;
  const chosen: Step[] = [];
  for (const step of steps) {
    if (!isAuto(step)) chosen.push(adapt(step));
    else {
      const ladder = ladderFor(step).map(
        (rung): Rung =>
          (damping) =>
            adapt(rung(damping)),
      );
      chosen.push(...(await choose(workspace, chosen, ladder, budgetOf(step), monitor)));
    }
  }
  return chosen;
}

/** For checks before any work: each `auto` as the quickest step that gives a result of its kind. */
export function withStandIns(steps: readonly Step[]): { standIns: Step[]; budgetSeconds: number } {
  return {
    standIns: steps.map((step) => (isAuto(step) ? quickestOf(ladderFor(step)) : step)),
    budgetSeconds: steps.filter(isAuto).reduce((sum, step) => sum + budgetOf(step), 0),
  };
}
