// A statistics file: safetensors with `<tensor name>.gram`, float32 [in, in], or [groups, in, in].
import { InputError } from '../../base/errors';
import { isSafetensors } from '../../formats/safetensors/read';
import { transpose } from '../../linalg/dense';
import { countNonFinite, subtract } from '../../linalg/elementwise';
import { type Matrix, rowsOf } from '../../linalg/matrix';
import { energy, Statistics } from '../../methods/statistics';
import type { Model, ModelTensor } from '../../models/model';
import type { Handle } from '../../protocol/reports';
import { keyOf } from '../cache';
import { fingerprintOf } from '../open-models';
import { gramBytesOf, type Input, type InputSize, type RunSize, type StatisticsSource } from './source';

export const GRAM_SUFFIX = '.gram';
/** Optional, float32 [groups, 2 + in]: the number of samples, the number of tokens, and Σ |x| for each input. */
export const SUMS_SUFFIX = '.sums';
/** The key in the file's metadata. A file without it is of version 1. */
export const VERSION_KEY = 'sparselens.statistics';
export const STATISTICS_VERSION = 1;

/** ‖H − Hᵀ‖² / ‖H‖² that rounding to 16 bits stays below. */
const ASYMMETRY_LIMIT = 1e-4;

function flawOf(gram: Matrix): string | undefined {
  if (countNonFinite(gram) > 0) return 'holds NaN or infinite values';
  if (energy(subtract(gram, transpose(gram))) > ASYMMETRY_LIMIT * energy(gram)) return 'is not symmetric';
  for (let j = 0; j < gram.rows; j++) if (gram.data[j * gram.cols + j] < 0) return 'has a negative diagonal entry';
  return undefined;
}

export class StatisticsFile implements StatisticsSource {
  readonly chosen = true;
  readonly runsModel = false;
  private readonly shapes: ReadonlyMap<string, readonly number[]>;
  private readonly path: string;

  constructor(
    private readonly model: Model,
    private readonly file: Model,
  ) {
    this.path = file.checkpoint.path;
    this.shapes = new Map(file.tensors.map(({ name, shape }) => [name, shape]));
    if (!isSafetensors(file.checkpoint))
      throw new InputError(`${this.path} is not a statistics file: it is not safetensors.`);
    const version = Number(file.checkpoint.shards[0].metadata?.[VERSION_KEY] ?? 1);
    if (version > STATISTICS_VERSION) {
      throw new InputError(`${this.path} is a statistics file of version ${version}. Update SparseLens to open it.`);
    }
  }

  lacks({ name, cols, groups }: ModelTensor): string | undefined {
    const shape = this.shapes.get(name + GRAM_SUFFIX);
    if (!shape) return `${this.path} has no Gram matrix for it (its name followed by "${GRAM_SUFFIX}")`;
    const expected = groups > 1 ? [groups, cols, cols] : [cols, cols];
    if (shape.join() === expected.join()) return undefined;
    throw new InputError(
      `${name}${GRAM_SUFFIX} in ${this.path} is ${shape.join(' × ')}, but the layer needs ${expected.join(' × ')}.`,
    );
  }

  async prepare(): Promise<readonly string[]> {
    return [];
  }

  inputsOf(layers: readonly ModelTensor[]): Input[] {
    return layers
      .filter((layer) => !this.lacks(layer))
      .map((layer) => ({ layers: [layer], id: layer.name, stage: this.model.tensors.indexOf(layer) }));
  }

  handleOf({ id }: Input): Handle {
    return keyOf('statistics file', fingerprintOf(this.file), id);
  }

  cost(): number {
    return 0;
  }

  sizeOf(input: Input): InputSize {
    const bytes = gramBytesOf(input);
    // The check of symmetry makes two copies.
    return { finished: bytes, gathering: 3 * bytes, largestArray: bytes };
  }

  runSize(): RunSize {
    return { weights: 0, batch: 0, states: 0 };
  }

  async gather(inputs: readonly Input[]): Promise<Statistics[][]> {
    return inputs.map(({ layers: [layer] }) => this.read(layer));
  }

  private read({ name, cols, groups }: ModelTensor): Statistics[] {
    const { checkpoint } = this.file;
    const grams = { rows: groups * cols, cols, data: checkpoint.readFloats(name + GRAM_SUFFIX) };
    const hasSums = this.shapes.get(name + SUMS_SUFFIX)?.join() === [groups, 2 + cols].join();
    return Array.from({ length: groups }, (_, group) => {
      const gram = rowsOf(grams, group * cols, (group + 1) * cols);
      const flaw = flawOf(gram);
      if (flaw) throw new InputError(`${name}${GRAM_SUFFIX} in ${this.path} ${flaw}, so it is not a Gram matrix.`);
      if (!hasSums) return new Statistics({ gram });
      const sums = checkpoint.readFloats(name + SUMS_SUFFIX, group, group + 1);
      return new Statistics({
        gram,
        samples: sums[0],
        tokens: sums[1],
        magnitudes: new Float64Array(sums.subarray(2)),
      });
    });
  }
}
