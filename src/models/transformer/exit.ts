// From the stream that left the last block to the model's output, a slice of rows at a time.
import { memoized } from '../../base/memoized';
import type { Tensor } from '../../base/tensor';
import { type KernelGraph, KernelRunner } from '../../graph/kernel-runner';
import { runsOnCpu } from '../../graph/provider';
import type { SessionCache } from '../../graph/session-cache';
import { type Matrix, rowsOf, submatrix } from '../../linalg/matrix';
import type { Weights } from '../network';
import { exitGraph } from './ends';
import { asMatrix, asTensor, inSession, type Lent } from './feed';
import { logitsInParts } from './head-parts';
import { exitKernels } from './kernels';
import { RESULT, STREAM } from './layers';
import type { Slot, Transformer } from './spec';

const SLICE_BYTES = 72 * 2 ** 20;
/** A product repacks the whole head, which fewer rows would not pay for. */
const LEAST_SLICE_ROWS = 128;

export class Exit {
  private readonly runner = new KernelRunner();
  private readonly kernels?: KernelGraph;
  private readonly rowBytes: number;

  constructor(
    private readonly model: Transformer,
    private readonly sessions: SessionCache,
  ) {
    const { input, width, task } = model;
    this.kernels = exitKernels(model);
    this.rowBytes = 4 * (task === 'language' && 'vocabulary' in input ? input.vocabulary : width);
  }

  /** `leaving` is [samples, length, width]. */
  async *slices(leaving: Tensor, weights: Weights, rough: boolean): AsyncIterable<Matrix> {
    const { model } = this;
    const [samples, length] = leaving.dims;
    const firstTokens = Array.from({ length: samples }, (_, sample) => sample * length);
    const rows = model.task === 'classifier' ? submatrix(asMatrix(leaving), firstTokens, undefined) : asMatrix(leaving);
    // A power of two divides most batches, and slices of one size share one array.
    const step = Math.max(LEAST_SLICE_ROWS, 2 ** Math.round(Math.log2(SLICE_BYTES / this.rowBytes)));
    const head = model.task === 'language' ? weights.onDisk?.(model.nameOf('head.weight')) : undefined;
    // The head is a model's largest tensor, so it is asked for once and not once a slice.
    const held = memoized(weights);
    for (let start = 0; start < rows.rows; start += step) {
      const slice = rowsOf(rows, start, Math.min(start + step, rows.rows));
      if (head) {
        const logitsOf = (part: Matrix, first: number): Promise<Lent> =>
          this.run(slice, this.withHeadRows(held, part, first), false, rough);
        yield await logitsInParts(slice.rows, head, logitsOf);
        continue;
      }
      const { outputs, release } = await this.run(slice, held, true, rough);
      yield outputs[RESULT];
      release?.();
    }
  }

  release(): void {
    this.runner.clear();
  }

  private async run(rows: Matrix, weights: Weights, wholeHead: boolean, rough: boolean): Promise<Lent> {
    const { model, kernels } = this;
    if (kernels && runsOnCpu()) {
      const weight = (slot: string): Matrix => weights(model.nameOf(slot as Slot));
      return this.runner.run(kernels, { known: { [STREAM]: rows }, outputs: [RESULT], weight, rough });
    }
    const stage = {
      key: wholeHead ? 'exit' : 'exit in parts',
      graph: () => exitGraph(model, wholeHead),
      bytes: 2 * rows.rows * this.rowBytes,
    };
    return { outputs: await inSession(this.sessions, model, stage, asTensor(rows), weights) };
  }

  /** The weights, with the head and its bias cut to the rows of `part`, which begins at row `first`. */
  private withHeadRows(weights: Weights, part: Matrix, first: number): Weights {
    const bias = this.model.biased.includes('head') ? this.model.nameOf('head.bias') : undefined;
    return (name) => {
      if (name === bias)
        return { rows: 1, cols: part.rows, data: weights(name).data.subarray(first, first + part.rows) };
      return name === this.model.nameOf('head.weight') ? part : weights(name);
    };
  }
}
