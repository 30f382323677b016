// OPTIMA (Mozaffari, Kushnir, Mehri Dehnavi and Yazdanbakhsh, 2025): the least-squares weights on a given mask.
// The optimum does not depend on the solver, so conjugate gradients stand in for the authors' rAPDHG.
import * as z from 'zod';
import { Adam } from '../linalg/adam';
import { choleskyInPlace, multiply, multiplyInto, solveRowsInPlace } from '../linalg/dense';
import { addScaledInPlace, dot, maskInPlace, subtract } from '../linalg/elementwise';
import { conjugateGradients } from '../linalg/masked';
import { copyOf, type Matrix, rowsOf, submatrix, toFloat64, zerosLike } from '../linalg/matrix';
import { dampedGram64, dampingOptions, withRisingDamping } from './damping';
import { targetOptions } from './dense-target';
import { defineMethod, type Job } from './method';
import { energy, relativeError } from './statistics';
import { scaledCopy, unitGram, unscaleInPlace } from './unit-gram';

const ADAM_RATES = [1e-2, 1e-3, 1e-4, 1e-5];
const DEFAULT_STEPS = { cg: 200, adam: 20 };

const options = z.object({
  solver: z
    .enum(['cg', 'direct', 'adam'])
    .default('cg')
    .describe("Conjugate gradients, a Cholesky solve for each row, or the paper's Adam variant."),
  iterations: z.number().int().min(0).optional().describe('The most steps: 200 for cg, and 20 at each rate for adam.'),
  tolerance: z
    .number()
    .min(0)
    .lt(1)
    .default(1e-3)
    .describe('With cg: a row is done once its residual is this share of its error.'),
  ...dampingOptions(1e-4),
  ...targetOptions,
});

interface Refit {
  readonly job: Job<z.output<typeof options>>;
  /** What the core should match. */
  readonly target: Matrix;
  readonly selected: Matrix;
  readonly kept: Uint8Array;
  /** Streams a loss relative to the layer's output. */
  report(step: number, loss: number): void;
}

/** Scaling H to a unit diagonal is the Jacobi preconditioner. */
function byConjugateGradients({ job, target, kept, report }: Refit): Matrix {
  const { iterations: steps = DEFAULT_STEPS.cg, tolerance } = job.options;
  const { gram, scales } = unitGram(job.statistics, job.options);
  const scaled = scaledCopy(target, scales);
  const onStep = (step: number, loss: number, rowsLeft: number): boolean => {
    job.monitor.progress(Math.max(step / (steps + 1), 1 - Math.exp(-step / 20) * (rowsLeft / target.rows)));
    report(step, loss);
    job.note('solverSteps', step);
    return job.monitor.shouldStop();
  };
  return unscaleInPlace(conjugateGradients(scaled, gram, kept, scaled, { steps, tolerance, onStep }), scales);
}

/** Eq. 10: H[I,I] d_I = H[I,S] w_S. Rows that a stop leaves out keep the selector's weights. */
function directly({ job, target, selected, kept, report }: Refit): Matrix {
  const { rows, cols } = target;
  return withRisingDamping(job.options, job.monitor, (damping) => {
    const gram = dampedGram64(job.statistics, damping);
    const masked = maskInPlace(copyOf(target), kept);
    const removed = toFloat64(subtract(target, masked));
    const pulls = multiply(removed, gram);
    let loss = pulls.data.reduce((sum, pull, index) => sum + pull * removed.data[index], 0);
    const core = copyOf(selected);
    for (let i = 0; i < rows && !job.monitor.shouldStop(); i++) {
      job.monitor.progress(i / rows);
      const inputs = [...Array(cols).keys()].filter((j) => kept[i * cols + j]);
      const pull = submatrix(rowsOf(pulls, i, i + 1), undefined, inputs);
      const change = solveRowsInPlace(copyOf(pull), choleskyInPlace(submatrix(gram, inputs, inputs)));
      for (const [place, j] of inputs.entries()) {
        core.data[i * cols + j] = masked.data[i * cols + j] + change.data[place];
        loss -= change.data[place] * pull.data[place];
      }
      report(i + 1, Math.max(loss, 0));
    }
    return core;
  });
}

/** Appendix B: Adam from the selector's weights at four rates, each falling linearly to zero. */
function byAdam({ job, target, selected, kept, report }: Refit): Matrix {
  const { iterations: steps = DEFAULT_STEPS.adam } = job.options;
  const { gram, data } = job.statistics;
  const alpha = 2 / (target.rows * (data.tokens ?? 1));
  const [difference, gradient] = [zerosLike(target), zerosLike(target)];
  let best = { core: selected, loss: Number.POSITIVE_INFINITY };
  for (const [trial, rate] of ADAM_RATES.entries()) {
    const core = copyOf(selected);
    const adam = new Adam(core);
    for (let step = 0; ; step++) {
      const done = trial * (steps + 1) + step;
      job.monitor.progress(done / (ADAM_RATES.length * (steps + 1)));
      difference.data.set(core.data);
      multiplyInto(gradient, addScaledInPlace(difference, target, -1), gram, { alpha });
      const loss = Math.max(dot(gradient, difference) / alpha, 0);
      report(done, loss);
      const stopped = job.monitor.shouldStop();
      if ((stopped || step === steps) && loss < best.loss) best = { core, loss };
      if (stopped) return best.core;
      if (step === steps) break;
      adam.step(maskInPlace(gradient, kept), rate * (1 - step / steps));
    }
  }
  return best.core;
}

const SOLVERS = { cg: byConjugateGradients, direct: directly, adam: byAdam };

export const optima = defineMethod({
  id: 'optima',
  title: 'OPTIMA',
  summary: 'Keeps the mask of an earlier step, and gives the kept weights their least-squares values.',
  kind: 'refine',
  patterns: [],
  settings: {},
  options,
  accepts: ['mask', 'lowRank'],
  requires: ['mask'],
  iterative: true,
  needs: () => 'gram',
  produces: () => [],
  cost({ rows, cols }, { options: { solver, iterations } }) {
    const product = 2 * rows * cols ** 2 + 100 * rows * cols;
    const flops = {
      cg: Math.min(iterations ?? DEFAULT_STEPS.cg, 30) * product,
      direct: rows * (cols ** 3 / 8 + 200 * cols ** 2),
      adam: ADAM_RATES.length * ((iterations ?? DEFAULT_STEPS.adam) + 1) * product,
    };
    return {
      flops: flops[solver] + 4 * product,
      bytes: 12 * cols ** 2 + 32 * rows * cols,
      inFloat64: solver === 'direct',
    };
  },
  run(job) {
    const { previous, weight, statistics } = job;
    if (!previous?.mask) throw new Error('OPTIMA was run without a mask.');
    const { core: selected, mask, lowRank } = previous;
    const target = lowRank
      ? multiplyInto(copyOf(weight), lowRank.left, lowRank.right, { alpha: -1, accumulate: true })
      : weight;
    const total = energy(weight, statistics.gram);
    const report = (step: number, loss: number): void => job.monitor.loss(step, relativeError(loss, total));
    const core = SOLVERS[job.options.solver]({ job, target, selected, kept: mask.kept, report });
    const lossOf = (candidate: Matrix): number => energy(subtract(target, candidate), statistics.gram);
    const accepted = lossOf(core) < lossOf(selected);
    job.note('solver', job.options.solver);
    job.note('refit', accepted ? 'accepted' : 'rejected');
    return accepted ? { ...previous, core } : previous;
  },
});
