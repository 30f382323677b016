// What a checkpoint's tensors are, and whether they make a network that we can run.
import { InputError } from '../base/errors';
import type { Checkpoint } from '../formats/checkpoint';
import { bindTransformer } from './families/bind';
import type { Family } from './families/family';
import { Names, type Place } from './families/names';
import { architectureOf, familyOf } from './families/table';
import { asLayout, guessTensor, looksTransposed } from './guess';
import type { ModelTensor, Role } from './model';
import { type Part, PROJECTIONS, type Transformer } from './transformer/spec';
import { verifyTensors } from './transformer/verify';

export type Meaning = { readonly tensors: readonly ModelTensor[] } & (
  | { readonly transformer: Transformer }
  | { readonly obstacle: string }
);

const OUTER_ROLES: Partial<Record<Part, Role>> = {
  embedding: 'embedding',
  patches: 'embedding',
  classToken: 'embedding',
  projectIn: 'embedding',
  positions: 'embedding',
  tokenTypes: 'embedding',
  projectOut: 'head',
  pooler: 'head',
  head: 'head',
};

function placeTensor(guessed: ModelTensor, { part, slot, block }: Place, transposed: boolean): ModelTensor {
  const weight = slot.endsWith('.weight') && guessed.real;
  const projection = weight && guessed.shape.length === 2 ? PROJECTIONS.find((name) => name === part) : undefined;
  const layout = asLayout(guessed, weight && part === 'patches', transposed && projection !== undefined);
  return {
    ...layout,
    role: projection ?? ((weight && OUTER_ROLES[part]) || 'other'),
    compressible: projection !== undefined && guessed.decodable && layout.rows * layout.cols > 0,
    block,
  };
}

/** In a model that runs, the layers are those that its blocks run: a vision tower's or a second head's are not. */
function asRun(tensor: ModelTensor, used: ReadonlySet<string>, headSize: number): ModelTensor {
  if (!used.has(tensor.name)) return { ...tensor, compressible: false, block: undefined };
  return ['q', 'k', 'v', 'o'].includes(tensor.role) ? { ...tensor, headSize } : tensor;
}

function interpretFamily(family: Family, checkpoint: Checkpoint, guessed: readonly ModelTensor[]): Meaning {
  const gguf = checkpoint.format === 'gguf';
  const names = new Names(family, gguf ? 'gguf' : 'hub');
  const tensors = guessed.map((tensor) => {
    const place = names.placeOf(tensor.name);
    return place ? placeTensor(tensor, place, !gguf && family.transposed === true) : tensor;
  });
  try {
    const transformer = bindTransformer(family, names, checkpoint);
    const used = verifyTensors(transformer, new Map(tensors.map((tensor) => [tensor.name, tensor])));
    const stray = tensors.find(({ name }) => !used.has(name) && names.isBlockWeight(name));
    if (stray) return { tensors, obstacle: `its configuration has no place for "${stray.name}".` };
    return { tensors: tensors.map((tensor) => asRun(tensor, used, transformer.headSize)), transformer };
  } catch (error) {
    if (error instanceof InputError) return { tensors, obstacle: error.message };
    throw error;
  }
}

export function interpret(checkpoint: Checkpoint): Meaning {
  const conv1d = looksTransposed(checkpoint.tensors);
  const tensors = checkpoint.tensors.map((info) => guessTensor(info, conv1d));
  const family = familyOf(checkpoint);
  if (family) return interpretFamily(family, checkpoint, tensors);
  const architecture = architectureOf(checkpoint);
  if (architecture !== null) return { tensors, obstacle: `its architecture, "${architecture}", is not supported.` };
  const source = checkpoint.format === 'gguf' ? 'general.architecture key' : 'config.json with a model_type';
  return { tensors, obstacle: `it has no ${source} to name its architecture.` };
}
