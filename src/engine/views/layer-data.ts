import { InputError } from '../../base/errors';
import { copyOf, type Matrix, rowsOf, stackRows } from '../../linalg/matrix';
import { type Compressed, denseOf } from '../../methods/result';
import type { Statistics } from '../../methods/statistics';
import type { Model, ModelTensor } from '../../models/model';
import type { LayerRef } from '../../protocol/views';
import type { Cache } from '../cache';
import { fingerprintOf } from '../open-models';
import { loadDiagonals, loadResult, loadScores, loadStatistics } from '../stored';
import type { ReadRows } from './plane';
import type { Recent } from './recent';

/** Larger tensors are read from the file each time, in bands. */
const HELD_VALUES = 1 << 22;
/** Any row of a transposed tensor takes a pass over all of it, so this many values are read at once and held. */
const SLAB_VALUES = 1 << 26;

export interface Memory {
  readonly cache: Cache;
  /** Whole matrices; apart from `summaries`, so that one large result does not push out every picture. */
  readonly matrices: Recent;
  readonly summaries: Recent;
}

/** What the views of one layer are made from, each part loaded when it is first needed. */
export class LayerData {
  readonly tensor: ModelTensor;

  constructor(
    private readonly model: Model,
    readonly ref: LayerRef,
    private readonly memory: Memory,
  ) {
    this.tensor = model.tensor(ref.tensor);
    if (this.tensor.rows * this.tensor.cols === 0) throw new InputError(`${ref.tensor} holds no values.`);
  }

  /** Remembers something computed from this tensor and from `causes`, which must name any handle that it reads. */
  remember<Value>(causes: unknown[], compute: () => Value): Value {
    return this.memory.summaries.get([fingerprintOf(this.model), this.ref.tensor, ...causes], compute);
  }

  /** `remember`, for a whole matrix. */
  hold(causes: unknown[], compute: () => Matrix): Matrix {
    return this.memory.matrices.get([fingerprintOf(this.model), this.ref.tensor, ...causes], compute);
  }

  readonly dense: ReadRows = (start, end) => {
    const { name, rows, cols, transposed } = this.tensor;
    if (rows * cols > HELD_VALUES && !transposed) return this.model.readMatrix(name, start, end);
    const height = Math.ceil(SLAB_VALUES / cols);
    const parts: Matrix[] = [];
    for (let top = start - (start % height); top < end; top += height) {
      const bottom = Math.min(top + height, rows);
      const slab = this.hold(['dense', top], () => this.model.readMatrix(name, top, bottom));
      parts.push(rowsOf(slab, Math.max(start, top) - top, Math.min(end, bottom) - top));
    }
    return stackRows(parts);
  };

  private stored(): { result: Compressed; expanded?: Matrix } {
    const { result: handle, tensor } = this.ref;
    if (!handle) throw new InputError(`${tensor} is not compressed.`);
    return this.memory.matrices.get([handle], () => {
      const result = loadResult(this.memory.cache, handle);
      const expanded = denseOf(result);
      return expanded === result.core ? { result } : { result, expanded };
    });
  }

  result(): Compressed {
    return this.stored().result;
  }

  readonly compressed: ReadRows = (start, end) => {
    const { result, expanded = result.core } = this.stored();
    return rowsOf(expanded, start, end);
  };

  /** A fresh copy of the scores that a method learned. */
  scores(): Matrix {
    const { scores: handle, tensor } = this.ref;
    if (!handle) throw new InputError(`No method has learned scores for ${tensor}.`);
    return copyOf(loadScores(this.memory.cache, handle));
  }

  private ofStatistics(name: string, load: typeof loadDiagonals): Float64Array[] {
    const { statistics: handle, tensor } = this.ref;
    if (!handle) throw new InputError(`${tensor} is not calibrated.`);
    return this.memory.summaries.get([handle, name], () => load(this.memory.cache, handle));
  }

  /** Computes a vector from the statistics of each group of rows. The Gram matrices are too large to keep. */
  perInput(name: string, compute: (statistics: Statistics) => Float64Array): Float64Array[] {
    return this.ofStatistics(name, (cache, handle) => loadStatistics(cache, handle).map(compute));
  }

  /** diag(H), for each group of rows. */
  inputSquares(): Float64Array[] {
    return this.ofStatistics('diagonal', loadDiagonals);
  }
}
