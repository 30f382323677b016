// Fisher saliency: ½ Δᵀ F Δ for the change Δ of one layer, which is the KL divergence of the model's output to second
// order. With y the layer's output and δ its gradient under `outputNoise`, that is ½ E (Σ δ · Δy)², so one backward
// sweep serves every layer.

import { type Monitor, partOf } from '../../base/monitor';
import { range } from '../../base/range';
import type { Samples } from '../../data/samples';
import { multiply } from '../../linalg/dense';
import { rowDots, subtract } from '../../linalg/elementwise';
import { groupOfColumns, groupOfRows, type Matrix } from '../../linalg/matrix';
import { denseOf } from '../../methods/result';
import { energy, relativeError } from '../../methods/statistics';
import { seedFor } from '../../methods/training/loop';
import type { Loss, Signal } from '../../models/network';
import { jobsOf } from '../footprint';
import { forwardFlopsOf } from '../forward-flops';
import type { Outcome } from '../order';
import { flopsOfSolving, solvePasses } from '../passes';
import type { LayerJob, PendingPass } from '../schedule';
import { calibrate } from '../statistics/cached';
import { DENSE, readWeight, weightsOf } from '../weights';
import type { Workspace } from '../workspace';
import { outputNoise } from './noise';
import { sweepBackward } from './sweep';

const TOKENS = 4096;
const IMAGES = 256;

/**
 * The sum belongs over a whole window, but that would leave only a few squares to average. Cutting it into runs of this
 * many tokens drops only the correlation between distant ones.
 */
const TOKENS_PER_SUM = 16;

/** Σ (Σ δ · Δy)², the inner sum over each run of `run` rows. */
function squaredSlopes({ inputs, outputGradient }: Signal, change: Matrix, run: number): number {
  const sums = new Float64Array(Math.ceil(outputGradient.rows / run));
  for (const [group, input] of inputs.entries()) {
    const moved = multiply(input, groupOfRows(change, group, inputs.length), { transposeB: true });
    const slopes = rowDots(groupOfColumns(outputGradient, group, inputs.length), moved);
    for (let row = 0; row < slopes.length; row++) sums[Math.floor(row / run)] += slopes[row];
  }
  return sums.reduce((total, sum) => total + sum * sum, 0);
}

interface OpenLayer {
  readonly job: LayerJob;
  readonly change: Matrix;
  squares: number;
}

export class FisherProbe {
  private readonly count: number;

  constructor(
    private readonly workspace: Workspace,
    readonly samples: Samples,
  ) {
    this.count = Math.min(samples.count, samples.length ? Math.ceil(TOKENS / samples.length) : IMAGES);
  }

  /** Of solving the layers, the sweep, and one more product for each layer. */
  flopsOf(pending: readonly PendingPass[]): number {
    if (pending.length === 0) return 0;
    return flopsOfSolving(pending) + 4 * this.count * forwardFlopsOf(this.workspace.model, this.samples.length);
  }

  /** Reports the layers from the last block to the first. For an encoder it estimates the output's relative distance. */
  async measure(
    pending: readonly PendingPass[],
    onMeasured: (job: LayerJob, sensitivity: number) => void,
    monitor: Monitor,
  ): Promise<void> {
    const { workspace, samples, count } = this;
    const [network, jobs] = [workspace.model.network(), pending.flatMap(jobsOf)];
    if (jobs.length === 0) return;
    const layers = jobs.map(({ tensor }) => tensor.name);
    // Refuses an operation without a gradient rule before any work.
    network.backward({ signals: layers });
    const gathering = pending.reduce((sum, { gatherFlops }) => sum + gatherFlops, 0) / this.flopsOf(pending);
    const calibrated = jobs.flatMap(({ tensor, statistics }) => (statistics ? [tensor] : []));
    await calibrate(workspace, calibrated, partOf(monitor, 0, gathering));

    const size = network.batchSize(samples.length);
    const ends = range(Math.ceil(count / size)).map((part) => Math.min(count, (part + 1) * size));
    let outputSize = 0;
    const lossOf = (part: number): Loss => {
      const noise = outputNoise(network.task, seedFor(0, part));
      return (output, firstRow) => {
        outputSize += network.task === 'encoder' ? energy(output) : output.rows;
        return noise(output, firstRow);
      };
    };
    const parts = ends.map((end, part) => samples.batch(part * size, end));
    const sweep = { layers, parts, lossOf, weights: () => weightsOf(workspace.model, workspace.cache, DENSE) };
    let open: OpenLayer[] = [];
    for await (const { part, signals } of sweepBackward(network, sweep, partOf(monitor, gathering, 1))) {
      if (part === 0) open = await this.changesOf(pending, signals, partOf(monitor, 0, 0));
      for (const layer of open) {
        const signal = signals.get(layer.job.tensor.name) as Signal;
        const rowsPerSample = signal.outputGradient.rows / (ends[part] - part * size);
        layer.squares += squaredSlopes(signal, layer.change, samples.length ? TOKENS_PER_SUM : rowsPerSample);
        if (part < parts.length - 1) continue;
        const mean = relativeError(layer.squares, outputSize);
        onMeasured(layer.job, network.task === 'encoder' ? Math.sqrt(mean) : mean / 2);
      }
    }
  }

  /** Solves the layers whose signals have come. */
  private async changesOf(
    pending: readonly PendingPass[],
    signals: ReadonlyMap<string, Signal>,
    monitor: Monitor,
  ): Promise<OpenLayer[]> {
    const passes = pending.flatMap((pass) => {
      const parts = pass.parts
        .map((part) => ({ ...part, jobs: part.jobs.filter(({ tensor }) => signals.has(tensor.name)) }))
        .filter(({ jobs }) => jobs.length > 0);
      return parts.length > 0 ? [{ ...pass, parts }] : [];
    });
    const changes: OpenLayer[] = [];
    const onSolved = (job: LayerJob, { result }: Outcome): void => {
      changes.push({
        job,
        change: subtract(denseOf(result()), readWeight(this.workspace.model, job.tensor.name)),
        squares: 0,
      });
    };
    await solvePasses(this.workspace, passes, { onSolved }, monitor);
    return changes;
  }
}
