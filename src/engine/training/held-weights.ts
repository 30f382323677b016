import type { Matrix } from '../../linalg/matrix';
import type { Weights } from '../../models/network';
import { DENSE, type Handles, weightsOf } from '../weights';
import type { Workspace } from '../workspace';

/** Of the tensors that are not being trained, this much stays in memory. The rest is read again in each pass. */
export const HELD_BYTES = 1.5e9;

/** The model's tensors as `results` leave them, and as the checkpoint has them. */
export function heldWeights({ model, cache }: Workspace, results: Handles): { present: Weights; dense: Weights } {
  const held = new Map<string, Matrix>();
  let bytes = 0;
  const reader =
    (replaced: Handles): Weights =>
    (name) => {
      const key = JSON.stringify([name, replaced.get(name)]);
      const weight = held.get(key) ?? weightsOf(model, cache, replaced)(name);
      if (!held.has(key) && bytes + weight.data.byteLength <= HELD_BYTES) {
        held.set(key, weight);
        bytes += weight.data.byteLength;
      }
      return weight;
    };
  return { present: reader(results), dense: reader(DENSE) };
}
