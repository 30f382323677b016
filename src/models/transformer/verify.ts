import { InputError } from '../../base/errors';
import type { Graph } from '../../graph/graph';
import type { ModelTensor } from '../model';
import { blockGraph } from './block';
import { entryGraph, exitGraph } from './ends';
import { STREAM } from './layers';
import type { Slot, Transformer } from './spec';

function checkTensor(tensor: ModelTensor, dims: readonly (number | null)[]): void {
  const [rows, cols] = dims.length === 1 ? [1, dims[0]] : dims;
  if (!tensor.decodable || !tensor.real) {
    throw new InputError(`"${tensor.name}" (${tensor.dtype}) cannot be read as weights.`);
  }
  if (tensor.rows > 0 && (rows ?? tensor.rows) === tensor.rows && (cols ?? tensor.cols) === tensor.cols) return;
  const expected = (tensor.transposed ? dims.toReversed() : dims).map((size) => size ?? 'any').join(' × ');
  throw new InputError(`"${tensor.name}" is ${tensor.shape.join(' × ')}, but the configuration calls for ${expected}.`);
}

/**
 * Checks the checkpoint against what the graphs take, and returns the names of the tensors that they read.
 * Throws InputError for the first one that is missing, unreadable or of another shape.
 */
export function verifyTensors(model: Transformer, tensors: ReadonlyMap<string, ModelTensor>): Set<string> {
  const used = new Set<string>();
  const check = (inputs: Graph['inputs'], block?: number): void => {
    for (const [slot, dims] of inputs) {
      if (slot === STREAM) continue;
      const name = model.nameOf(slot as Slot, block);
      checkTensor(tensors.get(name) as ModelTensor, dims);
      used.add(name);
    }
  };
  const { input, width, embeddingWidth = width } = model;
  if ('vocabulary' in input) check(new Map([['embedding.weight', [input.vocabulary, embeddingWidth]]]));
  check(entryGraph(model, 1).inputs);
  const { inputs } = blockGraph(model, { scale: 1 }, 1);
  for (let block = 0; block < model.blocks; block++) check(inputs, block);
  check(exitGraph(model).inputs);
  return used;
}
