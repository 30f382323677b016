// Ties a family's description to the tensors of one checkpoint.
import { InputError } from '../../base/errors';
import type { Checkpoint } from '../../formats/checkpoint';
import type { Network } from '../network';
import { type Part, PROJECTIONS, type Slot, type Spec, type Transformer } from '../transformer/spec';
import type { Config } from './config';
import { type Family, hubConfig } from './family';
import { ggufConfig } from './gguf-config';
import type { Names } from './names';

function taskOf(spec: Spec, config: Config, family: Family, present: (part: Part) => boolean): Network['task'] {
  if (!spec.causal) {
    // A head without the family's pooler labels tokens, not samples.
    return present('head') && (present('pooler') || !family.modules.pooler) ? 'classifier' : 'encoder';
  }
  if (present('head') || config.flag('tie_word_embeddings')) return 'language';
  // A decoder saved without a head gives features; one that should have a head is missing a tensor.
  const { architectures } = config.values;
  return Array.isArray(architectures) && !/CausalLM|LMHead/.test(architectures.join()) ? 'encoder' : 'language';
}

/** Throws InputError, with a clause that names the cause, if the configuration is wrong or not implemented. */
export function bindTransformer(family: Family, names: Names, checkpoint: Checkpoint): Transformer {
  const gguf = checkpoint.format === 'gguf';
  const config = gguf ? ggufConfig(family, checkpoint) : hubConfig(family, checkpoint.config);
  const spec: Spec = { norm: family.norm, ...family.describe(config), ...(gguf ? family.gguf?.layout : {}) };
  if (gguf) {
    const metadata = config.with(checkpoint.config);
    metadata.require({ [`${family.gguf?.architecture}.attention.causal`]: spec.causal });
  }

  const keyOf = (slot: Slot, block?: number): string => `${slot} ${block}`;
  const stored = new Map<string, string>();
  for (const { name } of checkpoint.tensors) {
    const place = names.placeOf(name);
    if (place) stored.set(keyOf(place.slot, place.block), name);
  }
  const present = (part: Part): boolean => stored.has(keyOf(`${part}.weight`));
  const task = taskOf(spec, config, family, present);
  const tied = !present('head') && config.flag('tie_word_embeddings');
  // GGUF has no key for biases: a layer has one if the file does.
  const found = gguf ? PROJECTIONS.filter((part) => stored.has(keyOf(`${part}.bias`, 0))) : [];
  return {
    ...spec,
    task,
    biased: [...spec.biased, ...found],
    has: (part) => part in family.modules && !spec.omitted?.includes(part),
    nameOf(slot, block) {
      const name = stored.get(keyOf(tied && slot === 'head.weight' ? 'embedding.weight' : slot, block));
      if (name === undefined) throw new InputError(`it has no tensor "${names.nameOf(slot, block)}".`);
      return name;
    },
  };
}
