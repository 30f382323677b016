// Which layers a step holds at a level of their own.
import { InputError } from '../../base/errors';
import type { Model, ModelTensor, Role } from '../../models/model';
import { isDense } from '../../protocol/levels';
import type { Level, Pin, Step } from '../../protocol/recipe';
import { selectLayers } from '../selection';

/** Inference engines fuse these into one product. */
const FUSED: Partial<Record<Role, string>> = { q: 'qkv', k: 'qkv', v: 'qkv', gate: 'gateUp', up: 'gateUp' };

/** The same for layers that must keep one quantization scheme. */
export function schemeOf({ name, block, role }: ModelTensor): string {
  return block !== undefined && FUSED[role] ? `${FUSED[role]} ${block}` : `layer ${name}`;
}

/** True if the step's layers may differ in their levels. */
export function allocates({ allocate = 'uniform', size, pins = [] }: Step): boolean {
  return allocate !== 'uniform' || size !== undefined || pins.length > 0;
}

/**
 * Each pinned layer's level, where a later pin wins. If the step quantizes, a bit width or "dense" also holds for the
 * layers of the same scheme.
 */
export function pinnedLevels(
  layers: readonly { name: string; scheme: string }[],
  pins: readonly Pin[],
  quantizes: boolean,
): Map<string, Level> {
  const levels = new Map<string, Level>();
  for (const { layers: name, ...level } of pins) {
    const scheme = layers.find((layer) => layer.name === name)?.scheme;
    for (const other of layers.filter((layer) => layer.scheme === scheme)) {
      const before = levels.get(other.name);
      if (other.name === name || (quantizes && isDense(level))) levels.set(other.name, level);
      else if (quantizes && level.bits) levels.set(other.name, { ...before, bits: level.bits });
      else if (quantizes && before && isDense(before)) levels.delete(other.name);
    }
  }
  return levels;
}

/** The step's pins among `layers`, with their globs expanded. */
export function pinsOf(
  model: Model,
  { pins = [], size }: Step,
  layers: readonly ModelTensor[],
  quantizes: boolean,
): Map<string, Level> {
  const named = pins.flatMap(({ layers: glob, ...level }) => {
    if (size !== undefined && !isDense({ ...level, bits: undefined }))
      throw new InputError(`With a size, a layer is pinned dense or at a bit width, and "${glob}" has a sparsity.`);
    const found = selectLayers(model, [glob]).filter((tensor) => layers.includes(tensor));
    if (found.length === 0) throw new InputError(`The pin "${glob}" matches none of the layers that the step takes.`);
    return found.map(({ name }) => ({ layers: name, ...level }));
  });
  return pinnedLevels(
    layers.map((tensor) => ({ name: tensor.name, scheme: schemeOf(tensor) })),
    named,
    quantizes,
  );
}
