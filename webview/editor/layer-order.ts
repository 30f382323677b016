import type { TensorSummary } from '../../src/protocol/reports';
import type { Checkpoint } from '../common/checkpoint';

/** As they come in a forward pass. */
const ROLES = ['q', 'k', 'v', 'qkv', 'o', 'gate', 'up', 'gateUp', 'down'];

export function roleRank({ role }: TensorSummary): number {
  return ROLES.includes(role) ? ROLES.indexOf(role) : ROLES.length;
}

/** The layers block by block, which files that sort names as text do not give; then those outside any block. */
export function orderedLayers({ model, layers }: Checkpoint): TensorSummary[] {
  const blockOf = ({ block }: TensorSummary): number => block ?? Number.MAX_SAFE_INTEGER;
  return model.tensors
    .filter(({ name, compressible }) => compressible || layers.has(name))
    .sort((a, b) => blockOf(a) - blockOf(b) || (a.block === undefined ? 0 : roleRank(a) - roleRank(b)));
}
