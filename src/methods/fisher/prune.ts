// The course of a Fisher pruner: rounds with training after each, and in each round stages with new gradients.
import { partOf } from '../../base/monitor';
import { countKept } from '../../linalg/elementwise';
import { zerosLike } from '../../linalg/matrix';
import { patternOf } from '../method';
import { type Pattern, sparsityIn } from '../pattern';
import type { Compressed } from '../result';
import { batchAt, seedFor } from '../training/loop';
import type { ModelJob, Trained } from '../training/method';
import { recover } from '../training/recovery';
import type { Schedule } from '../training/schedules';
import type { GradientSource } from './collect';
import { type FisherOptions, gradientCountOf } from './options';
import type { SparseLayer } from './segments';
import type { Stage } from './stage';

/** The sparsity at a share, from 0 to 1, of the way between two others. */
export type Path = (from: number, to: number, share: number) => number;

export interface Pruner {
  prune(stage: Stage): Promise<SparseLayer[]>;
  readonly stagePath: Path;
  /** Gradual pruning begins at this sparsity, and goes on along `roundPath`. */
  readonly firstRound: number;
  readonly roundPath: Path;
  /** Of the learning rate in each round. */
  schedule(isLast: boolean): Schedule;
}

/** The sparsities at which each round's stages end. */
export function courseOf(
  { stagePath, firstRound, roundPath }: Pruner,
  start: number,
  target: number,
  { rounds, stages }: Pick<FisherOptions, 'rounds' | 'stages'>,
): number[][] {
  const from = Math.min(start, target);
  const first = from < firstRound && firstRound < target ? firstRound : (from + target) / 2;
  const endOf = (round: number): number =>
    round === rounds - 1 ? target : roundPath(first, target, round / (rounds - 1));
  return Array.from({ length: rounds }, (_, round) =>
    Array.from({ length: stages }, (_, stage) =>
      stage === stages - 1
        ? endOf(round)
        : stagePath(round === 0 ? from : endOf(round - 1), endOf(round), (stage + 1) / stages),
    ),
  );
}

/** On the way to N:M, every group loses the same whole number of weights. */
function patternAt(target: Pattern, sparsity: number): Pattern {
  if (target.kind === 'unstructured') return { ...target, sparsity };
  return { ...target, keep: Math.max(target.keep, Math.floor(target.of * (1 - sparsity) + 1e-9)) };
}

function labelsFor({ model, options: { labels }, monitor }: ModelJob<FisherOptions>): FisherOptions['labels'] {
  if (labels === 'data' ? model.hasLabels : labels === 'all' || model.task !== 'encoder') return labels;
  monitor.warn(`There are no labels to take for labels=${labels}, so the model's own output stands in for them.`);
  return 'all';
}

/** Stage number `stage` takes the batches that follow those of the stage before. */
function sourceOf(
  { model, options, seed }: ModelJob<FisherOptions>,
  labels: FisherOptions['labels'],
  layers: readonly SparseLayer[],
  stage: number,
): GradientSource {
  const size = Math.min(options.gradientBatch, model.training.length);
  const count = gradientCountOf(options, model.length);
  const batches = Array.from({ length: count }, (_, index) =>
    batchAt(model.training, size, stage * count + index, seed),
  );
  const request = { batches, labels, seed: seedFor(seed, stage) };
  const weights = layers.map(({ weight }) => weight);
  return {
    count,
    sweep: (wanted, order, monitor) => model.batchGradients(weights, { ...request, wanted, order }, monitor),
  };
}

export async function pruneByFisher(job: ModelJob<FisherOptions>, pruner: Pruner): Promise<Trained> {
  const { options, note } = job;
  const [target, labels] = [patternOf(job), labelsFor(job)];
  let layers = job.layers.map(
    ({ block, weight, previous }): SparseLayer => ({
      block,
      weight: previous?.core ?? weight,
      kept: previous?.mask?.kept ?? new Uint8Array(weight.data.length).fill(1),
    }),
  );
  const scores = layers.map(({ weight }) => zerosLike(weight));
  const results = (): Compressed[] =>
    layers.map(({ weight, kept }) => ({
      core: weight,
      mask: { kept, layout: target.kind === 'n:m' ? target : { kind: 'unstructured' } },
    }));
  const total = (count: (kept: Uint8Array) => number): number => layers.reduce((sum, { kept }) => sum + count(kept), 0);
  const start = 1 - total(countKept) / total(({ length }) => length);

  let [taken, reached] = [0, ''];
  for (const [round, sparsities] of courseOf(pruner, start, sparsityIn(target), options).entries()) {
    const whole = partOf(job.monitor, round / options.rounds, (round + 1) / options.rounds);
    const share = options.rounds > 1 ? 0.5 : 1;
    const patterns = new Map(
      sparsities.map((sparsity) => patternAt(target, sparsity)).map((at) => [JSON.stringify(at), at]),
    );
    patterns.delete(reached);
    for (const [index, [name, pattern]] of [...patterns].entries()) {
      const monitor = partOf(whole, (share * index) / patterns.size, (share * (index + 1)) / patterns.size);
      layers = await pruner.prune({
        layers,
        pattern,
        source: sourceOf(job, labels, layers, taken++),
        scores,
        monitor,
        note,
      });
      reached = name;
    }
    if (options.rounds === 1) continue;
    const schedule = pruner.schedule(round === options.rounds - 1);
    const trained = await recover(job, results(), { ...options, schedule, monitor: partOf(whole, share, 1) });
    layers = layers.map((layer, at) => ({ ...layer, weight: trained[at].core }));
  }
  return { results: results(), scores };
}
