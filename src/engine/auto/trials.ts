// Runs and times steps behind the recipe's earlier ones, against a deadline.
import { InputError } from '../../base/errors';
import type { Monitor } from '../../base/monitor';
import { formatDuration } from '../../protocol/format';
import type { Step } from '../../protocol/recipe';
import { type Applied, applySteps } from '../apply';
import { estimateSteps } from '../estimate';
import { type PlannedStep, planSteps } from '../plan';
import type { Workspace } from '../workspace';

/** Of the budget, for writing the result and for estimates that fall short. */
const RESERVE = 0.06;

export class Trials {
  /** The estimated and the measured seconds of what has run. They start equal, so a short run says little. */
  private readonly timed = { estimated: 1, measured: 1 };
  /** Reports the share of the budget that has passed, and no warning: the chosen steps give theirs later. */
  readonly monitor: Monitor;
  private readonly started = performance.now();
  private activity = '';

  constructor(
    readonly workspace: Workspace,
    private readonly earlier: readonly Step[],
    readonly budget: number,
    private readonly outer: Monitor,
  ) {
    this.monitor = {
      ...outer,
      progress: (_, message) =>
        outer.progress(Math.min(0.99, this.elapsed / budget), [this.activity, message].filter(Boolean).join(': ')),
      shouldStop: () => false,
      warn() {},
    };
  }

  private get elapsed(): number {
    return (performance.now() - this.started) / 1000;
  }

  get secondsLeft(): number {
    return (1 - RESERVE) * this.budget - this.elapsed;
  }

  plan(steps: readonly Step[]): readonly PlannedStep[] {
    const { model, source } = this.workspace;
    return planSteps(model, [...this.earlier, ...steps], source).steps;
  }

  private async estimate(steps: readonly Step[]): Promise<number> {
    return (await estimateSteps(this.workspace, this.plan(steps), this.monitor)).seconds;
  }

  /** The time for what the cache lacks of the steps, at the pace of the runs so far. */
  async secondsFor(steps: readonly Step[]): Promise<number> {
    return ((await this.estimate(steps)) * this.timed.measured) / this.timed.estimated;
  }

  /** As `secondsFor`, but infinite for steps that this model, its data or the memory limit do not allow. */
  async secondsIfPossible(steps: readonly Step[]): Promise<number> {
    try {
      return await this.secondsFor(steps);
    } catch (error) {
      if (error instanceof InputError) return Number.POSITIVE_INFINITY;
      throw error;
    }
  }

  /** With `secondsToEnd`, the last step is stopped early once no more than that is left, or when the user asks. */
  async run(activity: string, steps: readonly Step[], secondsToEnd?: number): Promise<Applied> {
    this.activity = activity;
    const [estimated, from] = [await this.estimate(steps), this.elapsed];
    const shouldStop = (): boolean =>
      secondsToEnd !== undefined && (this.secondsLeft < secondsToEnd || this.outer.shouldStop());
    const applied = await applySteps(this.workspace, this.plan(steps), { ...this.monitor, shouldStop });
    this.timed.estimated += estimated;
    this.timed.measured += this.elapsed - from;
    return applied;
  }

  /** A warning if the budget has not been kept. */
  overrun(): string | undefined {
    if (this.elapsed <= this.budget) return undefined;
    return `auto took ${formatDuration(this.elapsed)}, more than its time budget of ${formatDuration(this.budget)}.`;
  }
}
