// compressed-tensors' pack-quantized format: each quantized layer's codes in 32-bit words, beside its scales.
import type { TensorEntry } from '../../formats/output';
import { encode } from '../../formats/storage-types';
import { packFields } from '../../linalg/codec';
import type { Compressed, Grid } from '../../methods/result';
import type { Model } from '../../models/model';
import type { Exporter, Plan, PlannedLayer } from './exporter';
import { denseEntries, floatTypeOf, hubFolder, hubOf, moduleOf, whyNoFolder, withoutQuantization } from './hub';
import { type ExportJob, laidOutBy, type OutputFolder } from './layout';
import { type Placement, reordered } from './placement';

const FORMAT = 'pack-quantized';

/** A group's `weights` in config.json. */
interface Scheme {
  readonly num_bits: 4 | 8;
  readonly type: 'int';
  readonly symmetric: boolean;
  readonly strategy: 'channel' | 'group';
  readonly group_size: number | null;
}

type OnGrid = Compressed & { readonly grid: Grid };

/** Narrower codes go in the next width that loaders have kernels for. */
function schemeOf({ grid, core }: OnGrid): Scheme {
  const grouped = grid.tile.cols < core.cols;
  return {
    num_bits: grid.bits <= 4 ? 4 : 8,
    type: 'int',
    symmetric: !grid.zeroPoints,
    strategy: grouped ? 'group' : 'channel',
    group_size: grouped ? grid.tile.cols : null,
  };
}

/** A table with a row for each row of tiles, as one with a row for each output. */
function byOutput<Data extends Float32Array | Uint8Array>(
  table: Data,
  { tile, scales }: Grid,
  { source, rowOrder }: Placement,
): Data {
  const rows = Array.from({ length: source.rows }, (_, row) => Math.floor((rowOrder?.[row] ?? row) / tile.rows));
  const expanded = new (table.constructor as new (length: number) => Data)(rows.length * scales.cols);
  for (const [to, from] of rows.entries())
    expanded.set(table.subarray(from * scales.cols, (from + 1) * scales.cols), to * scales.cols);
  return expanded;
}

/** Moves narrower codes to the middle of the width, where the format has its zero. */
function widened(codes: Uint8Array, { bits }: Grid, width: number): Uint8Array {
  const shift = 2 ** (width - 1) - 2 ** (bits - 1);
  return shift === 0 ? codes : codes.map((code) => code + shift);
}

/** Zero points are packed down the rows. */
function packedDown(points: Uint8Array, across: number, bits: number): Uint32Array {
  const perWord = 32 / bits;
  const words = new Uint32Array(Math.ceil(points.length / across / perWord) * across);
  for (let index = 0; index < points.length; index++) {
    const row = Math.floor(index / across);
    words[Math.floor(row / perWord) * across + (index % across)] |= points[index] << ((row % perWord) * bits);
  }
  return words;
}

function packedEntries({ results }: ExportJob, placement: Placement, scheme: Scheme, scaleType: string): TensorEntry[] {
  const { name, source, rowOrder } = placement;
  const { rows, cols } = source;
  const bits = scheme.num_bits;
  const across = cols / (scheme.group_size ?? cols);
  const words = (count: number): number => Math.ceil((count * bits) / 32);
  const part = (
    suffix: string,
    dtype: string,
    shape: number[],
    data: (grid: Grid) => ArrayBufferView,
  ): TensorEntry => ({
    name: `${name}_${suffix}`,
    dtype,
    shape,
    data: () => data((results.get(source.name) as OnGrid).grid),
  });
  const zeroPoint = part('zero_point', 'I32', [words(rows), across], (grid) =>
    packedDown(widened(byOutput(grid.zeroPoints as Uint8Array, grid, placement), grid, bits), across, bits),
  );
  return [
    part('packed', 'I32', [rows, words(cols)], (grid) =>
      packFields({ rows, cols, data: reordered(widened(grid.codes, grid, bits), rowOrder) }, bits),
    ),
    part('scale', scaleType, [rows, across], (grid) => encode(scaleType, byOutput(grid.scales.data, grid, placement))),
    { name: `${name}_shape`, dtype: 'I64', shape: [2], data: () => BigInt64Array.of(BigInt(rows), BigInt(cols)) },
    ...(scheme.symmetric ? [] : [zeroPoint]),
  ];
}

function quantizationConfig(schemes: ReadonlyMap<Placement, Scheme>): object {
  const groups = new Map<string, { targets: string[]; format: string; weights: Scheme }>();
  for (const [{ name }, weights] of schemes) {
    const group = groups.get(JSON.stringify(weights)) ?? { targets: [], format: FORMAT, weights };
    groups.set(JSON.stringify(weights), group);
    group.targets.push(moduleOf(name));
  }
  return {
    quant_method: 'compressed-tensors',
    format: FORMAT,
    quantization_status: 'compressed',
    ignore: [],
    config_groups: Object.fromEntries([...groups.values()].map((group, index) => [`group_${index}`, group])),
  };
}

function isPackable(result: Compressed): result is OnGrid {
  const { grid, core, wrappers, lowRank } = result;
  if (!grid || grid.offsets || grid.columnGroups || wrappers || lowRank?.left.cols) return false;
  return grid.tile.cols >= core.cols || core.cols % grid.tile.cols === 0;
}

function layOut(job: ExportJob): OutputFolder {
  const hub = hubOf(job);
  const schemes = new Map<Placement, Scheme>();
  for (const placement of hub.placements.filter(({ source }) => job.results.names.has(source.name))) {
    const result = job.results.get(placement.source.name);
    if (isPackable(result)) schemes.set(placement, schemeOf(result));
    else
      job.note(
        'Results that are not on a grid of scales and zero points were written as plain floats',
        placement.source.name,
      );
  }
  const plain = withoutQuantization(job.model, hub.config);
  const config = schemes.size > 0 ? { ...plain, quantization_config: quantizationConfig(schemes) } : plain;
  return hubFolder(job.model, hub, config, (placement) => {
    const scheme = schemes.get(placement);
    // Scales are float16 values, which BF16 would round.
    const scaleType = floatTypeOf(placement.source, hub) === 'F32' ? 'F32' : 'F16';
    return scheme ? packedEntries(job, placement, scheme, scaleType) : denseEntries(job, placement, hub);
  });
}

function whyNotPacked(model: Model, name: string, { parts, chain }: PlannedLayer): string | undefined {
  const { role, shape, transposed } = model.tensor(name);
  if (parts.includes('lowRank') || parts.includes('wrappers')) {
    return `${name} has factors beside its codes, which the format cannot hold. Export it as peft, packed or safetensors.`;
  }
  if (shape.length !== 2 || transposed || role === 'embedding' || model.architecture === 'gpt2') {
    return `${name} is not the weight of a torch.nn.Linear, and the format's loaders quantize only those.`;
  }
  const last = chain.findLast(({ method, request }) => method.produces(request).includes('grid'))?.request;
  if (last?.options.grid === 'q4_1') return 'The format has zero points but no offsets, so it cannot hold grid=q4_1.';
  if (last?.groupSize !== undefined && last.options.activationOrder && !last.options.staticGroups) {
    return "Activation order scatters the groups, which the format's loaders no longer read. Set staticGroups=true as well.";
  }
  return undefined;
}

function refuse(model: Model, plan: Plan): string | undefined {
  const quantized = [...plan].filter(([, { parts }]) => parts.includes('grid'));
  if (quantized.length === 0)
    return 'The format holds quantized layers, and none is. Add a step such as gptq, or export as safetensors.';
  return whyNoFolder(model) ?? quantized.map(([name, layer]) => whyNotPacked(model, name, layer)).find(Boolean);
}

export const compressedTensors: Exporter = {
  id: 'compressed-tensors',
  shrinks: true,
  title: 'compressed-tensors, 4 or 8 bits',
  loadedBy: 'Transformers with compressed-tensors',
  caveat: 'Codes take 4 or 8 bits each, pruned ones too, and layers that are not quantized stay dense.',
  gridDefaults: { options: { staticGroups: true } },
  extension: () => '',
  refuse,
  ...laidOutBy(layOut),
};
