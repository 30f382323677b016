// A checkpoint that differs from another in every way that a comparison tells apart.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { writeSafetensors } from '../../src/formats/safetensors/write';
import { openModel } from '../../src/models/open';

/** Copies a model folder. `change` gets a Map of its tensors, as { shape, data }, to edit. */
export async function writeVariant(from, to, change) {
  const model = await openModel(from);
  const tensors = new Map(
    model.tensors.map(({ name, shape }) => [name, { shape, data: model.checkpoint.readFloats(name) }]),
  );
  await model.close();
  change(tensors);
  cpSync(from, to, { recursive: true });
  const entries = [...tensors].map(([name, { shape, data }]) => ({ name, dtype: 'F32', shape, data: () => data }));
  writeSafetensors(join(to, 'model.safetensors'), entries);
  return to;
}

export const VARIED = {
  pruned: 'model.layers.0.self_attn.k_proj.weight',
  scaled: 'model.layers.1.mlp.up_proj.weight',
  reshaped: 'model.layers.2.mlp.up_proj.weight',
  removed: 'model.layers.3.mlp.gate_proj.weight',
  added: '=1+1,<img src=x onerror="alert(1)">',
};

/** Keeps the first two of each four weights of one layer, and makes another a tenth larger. */
export function changeValues(tensors) {
  const [pruned, scaled] = [VARIED.pruned, VARIED.scaled].map((name) => tensors.get(name));
  pruned.data = pruned.data.map((value, k) => (k % 4 < 2 ? value : 0));
  scaled.data = scaled.data.map((value) => 1.1 * value);
}

export function changeAll(tensors) {
  changeValues(tensors);
  const { shape, data } = tensors.get(VARIED.reshaped);
  tensors.set(VARIED.reshaped, { shape: [shape[0] / 2, shape[1]], data: data.slice(0, data.length / 2) });
  tensors.delete(VARIED.removed);
  tensors.set(VARIED.added, { shape: [4, 8], data: data.slice(0, 32) });
}
