// The Layers tree as data: grouping, filtering and order.
import type { LayerState, TensorSummary } from '../../protocol/reports';
import type { DocumentState } from '../../protocol/webview';

export const SORT_ORDERS = ['sensitivity', 'error', 'size', 'position'] as const;
export const GROUPINGS = ['block', 'kind', 'none'] as const;

export interface Arrangement {
  readonly sort: (typeof SORT_ORDERS)[number];
  readonly group: (typeof GROUPINGS)[number];
  readonly filter: string;
}

export interface LayerNode {
  readonly id: string;
  readonly label: string;
  /** The one layer, or all layers of a group. */
  readonly tensors: readonly TensorSummary[];
  /** A group has the mean of its measured layers. */
  readonly sensitivity?: number;
  readonly result?: LayerState;
  readonly children?: readonly LayerNode[];
}

function mean(values: readonly (number | undefined)[]): number | undefined {
  const known = values.filter((value) => value !== undefined);
  return known.length > 0 ? known.reduce((sum, value) => sum + value, 0) / known.length : undefined;
}

/** Drops ".weight", and under a block's node all up to that block's number. */
function labelOf({ name, block }: TensorSummary, group: Arrangement['group']): string {
  const short = name.replace(/\.weight$/, '');
  const number = `.${block}.`;
  return group === 'block' && short.includes(number) ? short.slice(short.indexOf(number) + number.length) : short;
}

const SORT_KEYS: Record<Arrangement['sort'], (node: LayerNode) => number | undefined> = {
  sensitivity: (node) => node.sensitivity,
  error: (node) => mean((node.children ?? [node]).map(({ result }) => result?.error)),
  size: (node) => node.tensors.reduce((sum, { rows, cols }) => sum + rows * cols, 0),
  position: () => undefined,
};

export function layerNodes(
  tensors: readonly TensorSummary[],
  state: DocumentState,
  { sort, group, filter }: Arrangement,
): LayerNode[] {
  const sensitivities = new Map(state.sensitivity?.layers.map(({ name, sensitivity }) => [name, sensitivity]));
  const results = new Map(state.layers.map((layer) => [layer.name, layer]));
  const sorted = (nodes: LayerNode[]): LayerNode[] =>
    nodes.sort((a, b) => (SORT_KEYS[sort](b) ?? -1) - (SORT_KEYS[sort](a) ?? -1));
  const groups = new Map<string, LayerNode[]>();
  const loose: LayerNode[] = [];
  // Files often list block 10 before block 2.
  for (const tensor of tensors.toSorted((a, b) => (a.block ?? 1e9) - (b.block ?? 1e9))) {
    const { name, compressible, block, role } = tensor;
    if (!(compressible || results.has(name)) || !name.toLowerCase().includes(filter.toLowerCase())) continue;
    const node = {
      id: `layer ${name}`,
      label: labelOf(tensor, group),
      tensors: [tensor],
      sensitivity: sensitivities.get(name),
      result: results.get(name),
    };
    const title = { block: block === undefined ? undefined : `block ${block}`, kind: role, none: undefined }[group];
    if (title === undefined) loose.push(node);
    else groups.set(title, [...(groups.get(title) ?? []), node]);
  }
  const parents = [...groups].map(([label, children]) => ({
    id: `group ${label}`,
    label,
    tensors: children.flatMap((child) => child.tensors),
    sensitivity: mean(children.map((child) => child.sensitivity)),
    children: sorted(children),
  }));
  return sorted([...parents, ...loose]);
}
