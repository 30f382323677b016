// Which nodes of a user's graph lie between some weights and some values. This reads the graph and runs nothing.
import { InputError } from '../../../base/errors';
import { operatorOf, readsOf } from '../../../formats/onnx/nodes';
import type { NodeProto } from '../../../formats/onnx/proto';
import type { Wiring } from '../../../formats/onnx/wiring';
import type { Lowering } from './lowering';
import { LOWERINGS } from './table';

export interface Path {
  /** In order. Each has a lowering. */
  readonly nodes: readonly NodeProto[];
  /** What those nodes take from elsewhere, as operands. */
  readonly leaves: readonly string[];
  /** The values that the path starts from, makes and needs, or ends in. */
  readonly needed: ReadonlySet<string>;
}

/** The inputs whose contents matter to a node, and not only their shape or type. */
function contentsOf(node: NodeProto): string[] {
  const operator = operatorOf(node);
  if (operator === 'Shape' || operator === 'Size') return [];
  return operator === 'CastLike' ? [node.input[0]] : readsOf(node);
}

/** `sources`, and the values whose contents depend on theirs. */
export function reachedFrom(wiring: Wiring, sources: Iterable<string>): Set<string> {
  const reached = new Set(sources);
  for (const node of wiring.nodes) {
    if (contentsOf(node).some((value) => reached.has(value))) for (const value of node.output) reached.add(value);
  }
  return reached;
}

export function loweringOf(node: NodeProto): Lowering {
  return LOWERINGS.get(operatorOf(node)) as Lowering;
}

export function settingsOf(node: NodeProto): string[] {
  return (loweringOf(node).settings ?? []).flatMap((index) => node.input[index] || []);
}

/** The inputs in their places, with an empty name for each that is no operand. */
export function operandsOf(node: NodeProto): string[] {
  const contents = contentsOf(node);
  return node.input.map((name, index) =>
    contents.includes(name) && !loweringOf(node).settings?.includes(index) ? name : '',
  );
}

function check(node: NodeProto, needed: ReadonlySet<string>, changing: ReadonlySet<string>): void {
  const lowering = LOWERINGS.get(operatorOf(node));
  const odd =
    lowering?.refuses?.(node) ||
    (lowering && settingsOf(node).some((value) => changing.has(value))) ||
    (!lowering?.allOutputs && node.output.slice(1).some((value) => needed.has(value)));
  if (lowering && !odd) return;
  throw new InputError(
    `This method needs gradients, and there is no rule for ${lowering ? 'this form of ' : ''}the operation ${node.opType} ` +
      `(node "${node.name || node.output[0]}"). Select only layers that come after it, or use a layer-wise method.`,
  );
}

/**
 * Walks back from `ends` through the `active` values, as far as those that are `given`. `changing` are the values that
 * do not follow from shapes alone. Throws InputError for a node without a lowering.
 */
export function pathTo(
  wiring: Wiring,
  ends: readonly string[],
  active: ReadonlySet<string>,
  given: (value: string) => boolean,
  changing: ReadonlySet<string>,
): Path {
  const needed = new Set(ends);
  const computed = (value: string): boolean => active.has(value) && !given(value);
  const nodes = wiring.nodes.toReversed().filter((node) => {
    if (!node.output.some((value) => needed.has(value) && computed(value))) return false;
    check(node, needed, changing);
    for (const value of operandsOf(node)) if (value) needed.add(value);
    return true;
  });
  return { nodes: nodes.reverse(), leaves: [...needed].filter((value) => !computed(value)), needed };
}
