// What the views of a layer are made from, when a second checkpoint stands for its result.
import { InputError } from '../../base/errors';
import { rowsOf } from '../../linalg/matrix';
import type { Compressed, Mask } from '../../methods/result';
import type { Model } from '../../models/model';
import type { LayerRef } from '../../protocol/views';
import { inOrderOf, pairsOf, rowsMatch } from '../diff';
import { fingerprintOf } from '../open-models';
import { LayerData, type Memory } from '../views/layer-data';
import { bands, type ReadRows } from '../views/plane';
import { Zeros } from './zeros';

export class ComparedLayer extends LayerData {
  override readonly compressed: ReadRows;
  private readonly causes: unknown[];

  constructor(model: Model, other: Model, ref: LayerRef, memory: Memory) {
    super(model, ref, memory);
    const pair = pairsOf(model, other).get(ref.tensor);
    if (!pair) throw new InputError(`${other.checkpoint.path} has no tensor that matches ${ref.tensor}.`);
    this.causes = ['compared', fingerprintOf(other)];
    this.compressed = rowsMatch(...pair)
      ? new LayerData(other, { model: other.checkpoint.path, tensor: pair[1].tensor.name }, memory).dense
      : (start, end) =>
          rowsOf(
            this.hold(this.causes, () => inOrderOf(...pair)),
            start,
            end,
          );
  }

  private mask(): Mask {
    const { rows, cols } = this.tensor;
    const [zeros, kept] = [new Zeros(), new Uint8Array(rows * cols)];
    for (const [start, end] of bands(this.tensor)) kept.set(zeros.add(this.compressed(start, end)), start * cols);
    return { kept, layout: zeros.layout };
  }

  override result(): Compressed {
    const { rows, cols } = this.tensor;
    const whole = (): Float32Array => this.hold([...this.causes, 'core'], () => this.compressed(0, rows)).data;
    return {
      // Most views read the values in bands, and need only the shape from here.
      core: {
        rows,
        cols,
        get data() {
          return whole();
        },
      },
      mask: this.remember([...this.causes, 'mask'], () => this.mask()),
    };
  }
}
