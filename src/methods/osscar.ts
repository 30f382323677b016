// OSSCAR (Meng, Ibrahim, Behdin, Hazimeh, Ponomareva and Mazumder, 2024): remove whole neurons, heads or channels
// by greedy search with optional swaps, refitting the rest. The rankings are those of the authors' code.
import * as z from 'zod';
import { type Monitor, partOf } from '../base/monitor';
import { choleskyInPlace, inverseFromCholesky, multiply, transpose } from '../linalg/dense';
import { columnSquares, maskInPlace } from '../linalg/elementwise';
import { copyOf, diagonalOf, type Matrix, type Matrix64, submatrix, toFloat64, zeros } from '../linalg/matrix';
import { type Damping, dampedDiagonal, dampedGram64, dampingOptions, deadInputs, withRisingDamping } from './damping';
import { targetOptions } from './dense-target';
import { Elimination, GroupFit, type GroupProblem, inputsOf, lowest } from './group-fit';
import { defineMethod, HALF_SPARSE, type Job, type LayerShape, patternOf, type Request } from './method';
import { shareOf, undivided } from './pattern';
import { energy, relativeError } from './statistics';
import { withoutColumns } from './sweep';

const GROUPS_PER_ROUND = { neuron: 10, head: 2, channel: 2 };
const SWAP_SIZE = { neuron: 10, head: 5, channel: 5 };

const options = z.object({
  variant: z
    .enum(['osscar', 'mp', 'mp+'])
    .default('osscar')
    .describe('The search, or its baselines: mp removes the groups of least weight norm, and mp+ then refits.'),
  groupsPerRound: z
    .number()
    .int()
    .min(1)
    .optional()
    .describe('Removed before rescoring: 10 neurons, or 2 heads or channels.'),
  localSearch: z
    .enum(['off', 'code', 'paper'])
    .default('off')
    .describe("Swap groups afterwards: while that helps, as in the authors' code, or for all rounds, as in the paper."),
  swapSize: z.number().int().min(1).optional().describe('Swapped per round: 10 neurons, or 5 heads or channels.'),
  iterations: z.number().int().min(0).default(30).describe('The most rounds of swaps.'),
  ...dampingOptions(0.01),
  ...targetOptions,
});

type Options = z.output<typeof options>;

interface Choice {
  readonly groups: readonly number[];
  /** V[:,I]ᵀ */
  readonly weights: Matrix64;
}

/** floor(p (1 − τ)) of the p groups stay, as in the paper, and at least one. */
function removedCount({ cols, inputSize }: LayerShape, request: Request<Options>): number {
  const pattern = patternOf(request);
  const groups = cols / inputSize;
  return pattern.kind === 'unstructured' ? groups - Math.max(1, shareOf(1 - pattern.sparsity, groups)) : 0;
}

function without(groups: Iterable<number>, gone: readonly number[]): number[] {
  const set = new Set(gone);
  return [...groups].filter((group) => !set.has(group));
}

function groupSquares(weight: Matrix, size: number): Float64Array {
  const squares = columnSquares(weight);
  return new Float64Array(weight.cols / size).map((_, group) =>
    squares.subarray(group * size, (group + 1) * size).reduce((sum, square) => sum + square),
  );
}

/** G = W Hd, or W (Xdᵀ X + its own ridge) for the dense target. */
function linearTerm({ statistics, cross }: Job<Options>, weight: Matrix, damping: Damping): Matrix64 {
  if (!cross) return multiply(toFloat64(weight), dampedGram64(statistics, damping));
  const ridged = toFloat64(cross);
  for (const [j, entry] of dampedDiagonal({ diagonal: diagonalOf(cross) }, damping).entries()) {
    ridged.data[j * ridged.cols + j] = entry;
  }
  return multiply(toFloat64(weight), ridged);
}

/** The nested search. Groups that are zero already go first; a stop removes all that remain in one round. */
function eliminate(
  job: Job<Options>,
  elimination: Elimination,
  count: number,
  monitor: Monitor,
  report: (rise: number) => void,
): void {
  let left = count;
  const remove = (groups: readonly number[]): void => {
    if (groups.length === 0) return;
    left -= groups.length;
    report(elimination.remove(groups));
  };
  const costs = elimination.costs();
  remove(elimination.live.filter((group) => costs[group] === 0).slice(0, count));
  const perRound = job.options.groupsPerRound ?? GROUPS_PER_ROUND[job.layer.inputKind];
  for (let rounds = Math.max(1, Math.floor(left / perRound)); left > 0; rounds--) {
    monitor.progress(1 - left / count);
    remove(lowest(elimination.live, elimination.costs(), monitor.shouldStop() ? left : Math.ceil(left / rounds)));
  }
}

/** The non-nested search, from `start`. Returns the best set seen. */
function swap(
  job: Job<Options>,
  problem: GroupProblem,
  start: readonly number[],
  monitor: Monitor,
  report: (rise: number) => void,
): Choice {
  const { localSearch, iterations, swapSize = SWAP_SIZE[job.layer.inputKind] } = job.options;
  const all = [...Array(job.layer.cols / problem.size).keys()];
  const count = Math.min(swapSize, start.length - 1, all.length - start.length);
  let current = new GroupFit(problem, start);
  let best = current;
  for (let round = 0; round < iterations && count > 0 && !monitor.shouldStop(); round++) {
    monitor.progress(round / iterations);
    const fewer = without(current.groups, lowest(current.groups, current.costs(), count));
    // The code scores the gains after the removal, and the paper before it.
    const scored = localSearch === 'code' ? new GroupFit(problem, fewer) : current;
    const absent = without(all, scored.groups);
    const restored = lowest(
      absent,
      scored.gains(absent).map((gain) => -gain),
      count,
    );
    current = new GroupFit(
      problem,
      [...fewer, ...restored].sort((a, b) => a - b),
    );
    const improved = current.value < best.value - 1e-9 * Math.abs(best.value);
    report(improved ? current.value - best.value : 0);
    if (improved) best = current;
    else if (localSearch === 'code') break;
  }
  return best;
}

function search(job: Job<Options>, weight: Matrix, damping: Damping, problem: () => GroupProblem): Choice {
  const { statistics, monitor, layer } = job;
  const inverse = statistics.shared(`inverse ${damping.dampingMode} ${damping.damping}`, () =>
    inverseFromCholesky(choleskyInPlace(dampedGram64(statistics, damping))),
  );
  // The costs hold only at the minimiser, which is W itself for the local target alone.
  const start = job.cross ? multiply(inverse, problem().linear, { transposeB: true }) : toFloat64(transpose(weight));
  const total = energy(weight, statistics.gram);
  let [round, loss] = [0, 0];
  const report = (rise: number): void => {
    loss += 2 * rise;
    monitor.loss(++round, relativeError(Math.max(loss, 0), total));
  };
  monitor.loss(0, 0);
  const count = removedCount(layer, job);
  const swaps = job.options.localSearch !== 'off';
  const elimination = new Elimination(inverse, start, layer.inputSize, count);
  eliminate(job, elimination, count, partOf(monitor, swaps ? 0.1 : 0.5, swaps ? 0.2 : 1), report);
  const { live, weights } = elimination;
  if (swaps) return swap(job, problem(), live, partOf(monitor, 0.2, 1), report);
  // In float64 the downdated weights equal a fresh solve to well below float32's rounding.
  return { groups: live, weights: submatrix(weights, inputsOf(live, layer.inputSize), undefined) };
}

function largestGroups(job: Job<Options>): number[] {
  const squares = groupSquares(job.weight, job.layer.inputSize);
  return without(squares.keys(), lowest([...squares.keys()], squares, removedCount(job.layer, job)));
}

function refitted(job: Job<Options>): { groups: readonly number[]; core: Matrix } {
  const { statistics, layer } = job;
  const weight = withoutColumns(job.weight, deadInputs(statistics));
  const { groups, weights } = withRisingDamping(job.options, job.monitor, (damping): Choice => {
    const problem = (): GroupProblem => ({
      gram: dampedGram64(statistics, damping),
      linear: linearTerm(job, weight, damping),
      size: layer.inputSize,
    });
    return job.options.variant === 'mp+'
      ? new GroupFit(problem(), largestGroups(job))
      : search(job, weight, damping, problem);
  });
  const transposed = zeros(layer.cols, layer.rows);
  for (const [place, input] of inputsOf(groups, layer.inputSize).entries()) {
    transposed.data.set(weights.data.subarray(place * layer.rows, (place + 1) * layer.rows), input * layer.rows);
  }
  return { groups, core: transpose(transposed) };
}

export const osscar = defineMethod({
  id: 'osscar',
  title: 'OSSCAR',
  summary: 'Removes whole neurons, attention heads or channels, and refits the rest.',
  kind: 'prune',
  patterns: ['structured'],
  settings: { pattern: HALF_SPARSE },
  options,
  defaultRoles: ['o', 'down', 'conv', 'linear'],
  iterative: true,
  ownDenseTarget: true,
  needs: ({ options }) => (options.variant === 'mp' ? 'weights' : 'gram'),
  produces: () => ['mask'],
  refuse: ({ cols, inputSize, inputKind }) => undivided(`the ${inputKind} size`, inputSize, [cols]),
  cost(layer, request) {
    const { rows, cols } = layer;
    const { variant, localSearch, iterations } = request.options;
    if (variant === 'mp') return { flops: 500 * rows * cols, bytes: 6 * rows * cols };
    const solve = 4 * cols ** 3 + 4 * rows * cols ** 2;
    const removed = removedCount(layer, request) * layer.inputSize;
    const rounds = { off: 0, code: Math.min(iterations, 5), paper: iterations }[localSearch];
    return {
      flops: solve * (1 + rounds) + removed * cols * (25 * rows + 6 * removed),
      bytes: 40 * cols ** 2 + 28 * rows * cols,
      inFloat64: true,
    };
  },
  run(job) {
    const { rows, cols, inputSize: size } = job.layer;
    const { groups, core } =
      job.options.variant === 'mp' ? { groups: largestGroups(job), core: copyOf(job.weight) } : refitted(job);
    const kept = new Uint8Array(rows * cols);
    for (const input of inputsOf(groups, size)) kept[input] = 1;
    for (let i = 1; i < rows; i++) kept.copyWithin(i * cols, 0, cols);
    job.note('groupsRemoved', cols / size - groups.length);
    return { core: maskInPlace(core, kept), mask: { kept, layout: { kind: 'structured', size } } };
  },
});
