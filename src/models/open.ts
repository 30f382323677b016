import { InputError } from '../base/errors';
import { didYouMean } from '../base/suggest';
import type { Checkpoint } from '../formats/checkpoint';
import { CONFIG_FILE } from '../formats/model-folder';
import { isOnnx } from '../formats/onnx/read';
import { openCheckpoint } from '../formats/open';
import { transpose } from '../linalg/dense';
import { copyOf, type Matrix, rowsOf, zeros } from '../linalg/matrix';
import { architectureOf } from './families/table';
import { interpret } from './meaning';
import type { Model, ModelTensor } from './model';
import { interpretOnnx } from './onnx/meaning';
import { OnnxNetwork } from './onnx/network';
import { fromStoredOrder } from './order';
import { TransformerNetwork } from './transformer/network';

const VALUES_PER_READ = 1 << 22;

/** Rows of a matrix that is stored [in, out]. All of it is read, a little at a time. */
function readColumns(checkpoint: Checkpoint, { name, rows, cols }: ModelTensor, start: number, end: number): Matrix {
  const stored = zeros(cols, end - start);
  const step = Math.ceil(VALUES_PER_READ / rows);
  for (let first = 0; first < cols; first += step) {
    const values = checkpoint.readFloats(name, first, Math.min(first + step, cols));
    for (let i = 0; i * rows < values.length; i++)
      stored.data.set(values.subarray(i * rows + start, i * rows + end), (first + i) * stored.cols);
  }
  return transpose(stored);
}

function readRows(checkpoint: Checkpoint, tensor: ModelTensor, start: number, end: number): Matrix {
  const { name, shape, rows, cols, transposed, order } = tensor;
  if (!order && !transposed && shape.length > 1 && shape[0] === rows) {
    return { rows: end - start, cols, data: checkpoint.readFloats(name, start, end) };
  }
  if (transposed && !order && shape.length === 2 && end - start < rows)
    return readColumns(checkpoint, tensor, start, end);
  if (order || transposed || shape.length < 2 || rows === 0 || rows % shape[0] !== 0) {
    const whole = fromStoredOrder(tensor, checkpoint.readFloats(name));
    return end - start === rows ? whole : copyOf(rowsOf(whole, start, end));
  }
  // Each index of the first dimension holds several rows, as with stacked experts.
  const perIndex = rows / shape[0];
  const first = Math.floor(start / perIndex);
  const data = checkpoint.readFloats(name, first, Math.ceil(end / perIndex));
  return copyOf(rowsOf({ rows: data.length / cols, cols, data }, start - first * perIndex, end - first * perIndex));
}

function modelOf(checkpoint: Checkpoint): Model {
  const meaning = isOnnx(checkpoint) ? interpretOnnx(checkpoint) : interpret(checkpoint);
  const network =
    'transformer' in meaning
      ? new TransformerNetwork(meaning.transformer)
      : 'graph' in meaning
        ? new OnnxNetwork(meaning.graph)
        : undefined;
  const brokenConfig = checkpoint.problems.find((problem) => problem.includes(CONFIG_FILE));
  const cannotRun =
    'obstacle' in meaning
      ? `This model cannot be run: ${brokenConfig ?? meaning.obstacle} Magnitude pruning still works, and so does every layer-wise ` +
        'method with a statistics file.'
      : undefined;
  const byName = new Map(meaning.tensors.map((tensor) => [tensor.name, tensor]));
  const tensor = (name: string): ModelTensor => {
    const found = byName.get(name);
    if (found) return found;
    throw new InputError(`The model has no tensor "${name}".${didYouMean(name, [...byName.keys()])}`);
  };
  return {
    checkpoint,
    architecture: architectureOf(checkpoint),
    tensors: meaning.tensors,
    problems: checkpoint.problems,
    cannotRun,
    tensor,
    readMatrix: (name, start = 0, end = tensor(name).rows) => readRows(checkpoint, tensor(name), start, end),
    network() {
      if (network) return network;
      throw new InputError(cannotRun);
    },
    async close() {
      await network?.release();
      checkpoint.close();
    },
  };
}

/** Opens a file, an index file or a model folder. A model that cannot be run still opens. */
export async function openModel(path: string): Promise<Model> {
  return modelOf(await openCheckpoint(path));
}
