// What the two directions between Hugging Face and GGUF share.
import { InputError } from '../../../base/errors';
import type { Family } from '../../../models/families/family';
import { Names } from '../../../models/families/names';
import { familyOf } from '../../../models/families/table';
import { interpret } from '../../../models/meaning';
import type { Model } from '../../../models/model';
import type { Part, Rotary, Spec, Transformer } from '../../../models/transformer/spec';
import type { Placement } from '../placement';

/** The families whose conversion test/peers checks against llama.cpp, with their classes in Transformers. */
export const CLASSES = new Map([
  ['llama', 'LlamaForCausalLM'],
  ['mistral', 'MistralForCausalLM'],
  ['qwen2', 'Qwen2ForCausalLM'],
  ['qwen3', 'Qwen3ForCausalLM'],
  ['gemma3_text', 'Gemma3ForCausalLM'],
  ['phi3', 'Phi3ForCausalLM'],
  ['gpt2', 'GPT2LMHeadModel'],
  ['gpt_neox', 'GPTNeoXForCausalLM'],
]);

type Kind = 'hub' | 'gguf';

/** GGUF stores settings as float32. */
const TOLERANCE = 1e-5;

export interface Bound {
  readonly family: Family;
  readonly transformer: Transformer;
}

/** A conversion, or why there is none, as a clause. Worked out once for a model. */
export function remembered<Converted>(
  convert: (model: Model, bound: Bound) => Converted,
): (model: Model) => Converted | string {
  const known = new WeakMap<Model, Converted | string>();
  function attempt(model: Model): Converted | string {
    try {
      return convert(model, bind(model));
    } catch (error) {
      if (error instanceof InputError) return error.message;
      throw error;
    }
  }
  return (model) => {
    const converted = known.get(model) ?? attempt(model);
    known.set(model, converted);
    return converted;
  };
}

function bind({ checkpoint, architecture }: Model): Bound {
  const family = familyOf(checkpoint);
  if (!family || !CLASSES.has(family.modelTypes[0])) {
    const subject = architecture === null ? 'it names no architecture' : `its architecture is "${architecture}"`;
    throw new InputError(`${subject}, and SparseLens converts only ${[...CLASSES.keys()].join(', ')}.`);
  }
  const meaning = interpret(checkpoint);
  if ('obstacle' in meaning) throw new InputError(meaning.obstacle);
  const { transformer } = meaning;
  if (transformer.task !== 'language') throw new InputError('it has no head that predicts tokens.');
  return { family, transformer };
}

export function contextOf({ input }: Spec): number {
  return 'context' in input ? input.context : 1;
}

function close(a: number | undefined, b: number | undefined): boolean {
  return a === undefined || b === undefined ? a === b : Math.abs(a - b) <= TOLERANCE * Math.abs(a);
}

function sameRotary(a: Rotary | undefined, b: Rotary | undefined): boolean {
  const [first, second] = [a, b].map((rotary) => (rotary ? [rotary.gain, ...rotary.frequencies] : []));
  return first.length === second.length && first.every((value, index) => close(value, second[index]));
}

/** Throws InputError unless the converted settings describe the same network. `windows` includes sliding windows. */
export function checkSameNetwork(source: Spec, converted: Omit<Spec, 'norm'>, target: string, windows: boolean): void {
  const pairs = [2, contextOf(source)].flatMap((length) =>
    Array.from({ length: source.blocks }, (_, block) => [
      source.attention(block, length),
      converted.attention(block, length),
    ]),
  );
  const agreements = {
    'activation function': source.activation === converted.activation,
    biases:
      source.biased.every((part) => converted.biased.includes(part)) &&
      converted.biased.every((part) => source.biased.includes(part)),
    'attention scale': pairs.every(([a, b]) => close(a.scale, b.scale)),
    'rotary scaling': pairs.every(([a, b]) => sameRotary(a.rotary, b.rotary)),
    'sliding windows': !windows || pairs.every(([a, b]) => a.window === b.window),
  };
  const lost = Object.entries(agreements).find(([, agrees]) => !agrees);
  if (lost) throw new InputError(`${target} cannot express its ${lost[0]}.`);
}

/** For each row in GGUF, the row that Hugging Face keeps it in; undefined if they agree. */
function hubRows(
  { family, transformer: { heads, keyValueHeads, headSize } }: Bound,
  part: Part,
): Int32Array | undefined {
  const layout = family.gguf?.layout;
  if (layout?.interleavedRotary && (part === 'q' || part === 'k')) {
    return Int32Array.from({ length: (part === 'q' ? heads : keyValueHeads) * headSize }, (_, row) => {
      const within = row % headSize;
      return row - within + (within % 2) * (headSize / 2) + (within >> 1);
    });
  }
  if (layout?.qkvByHead !== false || part !== 'qkv') return undefined;
  return Int32Array.from({ length: 3 * heads * headSize }, (_, row) => {
    const unit = Math.floor(row / headSize);
    return ((unit % heads) * 3 + Math.floor(unit / heads)) * headSize + (row % headSize);
  });
}

function inverted(order: Int32Array): Int32Array {
  const inverse = new Int32Array(order.length);
  for (const [to, from] of order.entries()) inverse[from] = to;
  return inverse;
}

/** The network's tensors as the other kind of checkpoint holds them. Those that it does not use are left out. */
export function placementsIn(target: Kind, model: Model, bound: Bound): Placement[] {
  const { family } = bound;
  const toHub = target === 'hub';
  const [from, to] = [new Names(family, toHub ? 'gguf' : 'hub'), new Names(family, target)];
  const prefix = family.prefixes.includes('model.') ? 'model.' : family.prefixes[0];
  return model.tensors.flatMap((source): Placement[] => {
    const place = from.placeOf(source.name);
    if (!place) return [];
    const order = hubRows(bound, place.part);
    const transposed = toHub && family.transposed === true && source.compressible;
    const matrix = transposed ? [source.cols, source.rows] : [source.rows, source.cols];
    // Gemma's norms multiply by 1 + their weight, and GGUF stores that sum.
    const shifted = family.gguf?.layout?.normPlusOne === false && place.part.endsWith('Norm');
    return [
      {
        source,
        name: (toHub && place.part !== 'head' ? prefix : '') + to.nameOf(place.slot, place.block),
        shape: source.shape.length === 2 ? matrix : source.shape,
        transposed,
        rowOrder: order && toHub ? inverted(order) : order,
        shift: shifted ? (toHub ? -1 : 1) : undefined,
      },
    ];
  });
}
