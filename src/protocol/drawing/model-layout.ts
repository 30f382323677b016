// The order of a model's layers, and their places in the model map.
import { shortName } from '../format';
import type { ModelSummary, TensorSummary } from '../reports';

/** Layers outside any block are wrapped into rows this long, if there are no blocks to set the width. */
const WRAP = 12;
const MOST_BLOCK_LABELS = 8;

/** As they come in a forward pass. */
const ROLES = ['q', 'k', 'v', 'qkv', 'o', 'gate', 'up', 'gateUp', 'down'];

function roleRank({ role }: TensorSummary): number {
  return ROLES.includes(role) ? ROLES.indexOf(role) : ROLES.length;
}

/** The layers block by block, which files that sort names as text do not give; then those outside any block. */
export function orderedLayers({
  model,
  layers,
}: {
  model: ModelSummary;
  layers: ReadonlyMap<string, unknown>;
}): TensorSummary[] {
  const blockOf = ({ block }: TensorSummary): number => block ?? Number.MAX_SAFE_INTEGER;
  return model.tensors
    .filter(({ name, compressible }) => compressible || layers.has(name))
    .sort((a, b) => blockOf(a) - blockOf(b) || (a.block === undefined ? 0 : roleRank(a) - roleRank(b)));
}

export interface MapRow {
  label: string;
  cells: (TensorSummary | undefined)[];
}

function rowsOf(layers: TensorSummary[], blocks: number[]): MapRow[] {
  const kinds = new Map<string, { first: TensorSummary; cells: MapRow['cells'] }>();
  for (const layer of layers) {
    if (layer.block === undefined) continue;
    const kind = layer.name.replace(new RegExp(`(?<!\\d)${layer.block}(?!\\d)`), '*');
    const row = kinds.get(kind) ?? { first: layer, cells: blocks.map(() => undefined) };
    kinds.set(kind, row);
    row.cells[blocks.indexOf(layer.block)] = layer;
  }
  const roles = [...kinds.values()].map(({ first }) => first.role);
  const rows: MapRow[] = [...kinds]
    .sort(([, a], [, b]) => roleRank(a.first) - roleRank(b.first))
    .map(([kind, { first, cells }]) => {
      const unique = roles.indexOf(first.role) === roles.lastIndexOf(first.role);
      return {
        label: unique
          ? first.role
          : shortName(kind)
              .replace(/^.*\*\.?/, '')
              .split('.')
              .slice(-2)
              .join('.'),
        cells,
      };
    });
  const loose = layers.filter(({ block }) => block === undefined);
  const width = blocks.length || WRAP;
  for (let start = 0; start < loose.length; start += width) {
    const cells = loose.slice(start, start + width);
    rows.push({ label: blocks.length > 0 ? 'other' : `${start + 1}–${start + cells.length}`, cells });
  }
  return rows;
}

/** Blocks across and projections down. One block in `every` is labelled. */
export function mapLayout(layers: TensorSummary[]): { blocks: number[]; width: number; rows: MapRow[]; every: number } {
  const blocks = [...new Set(layers.flatMap(({ block }) => block ?? []))];
  const every = [1, 2, 5, 10, 20, 50].find((step) => blocks.length <= step * MOST_BLOCK_LABELS) ?? 100;
  return { blocks, width: blocks.length || WRAP, rows: rowsOf(layers, blocks), every };
}
