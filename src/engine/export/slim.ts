// Structured pruning made real: removed neurons and heads leave the tensors, and config.json states the new sizes.
// The config has one size for all blocks, so a block that lost more than another keeps some zeroed units.
import { range } from '../../base/range';
import type { TensorEntry } from '../../formats/output';
import { submatrix } from '../../linalg/matrix';
import { hubConfig } from '../../models/families/family';
import { Names } from '../../models/families/names';
import { familyOf } from '../../models/families/table';
import type { Model, ModelTensor } from '../../models/model';
import type { Hub } from './convert/to-hub';
import type { Exporter, Plan } from './exporter';
import { denseEntries, floatTypeOf, hubFolder, hubOf, whyNoFolder, withoutQuantization } from './hub';
import { type ExportJob, laidOutBy, type OutputFolder } from './layout';
import { currentMatrix, encoded, type Placement, placed } from './placement';

/** The families in which a head's size is a setting of its own, and not the width over the number of heads. */
const FREE_HEAD_SIZE = ['llama', 'mistral', 'qwen2', 'qwen3', 'gemma3_text'];

/** For each block, the inputs of a layer that stay, and the outputs of the layers before it. */
interface Cut {
  readonly kept: Record<string, readonly (readonly number[])[]>;
  readonly config: Record<string, number>;
}

const NO_CUT: Cut = { kept: {}, config: {} };

function layersOf({ tensors }: Model, role: 'down' | 'o'): ModelTensor[] {
  return tensors
    .filter((tensor) => tensor.role === role && tensor.compressible)
    .sort((a, b) => (a.block ?? 0) - (b.block ?? 0));
}

/** For each run of `size` columns, whether the layer still reads it. */
function liveUnits(job: ExportJob, { name, cols }: ModelTensor, size: number): boolean[] {
  const live = new Array<boolean>(cols / size).fill(!job.results.names.has(name));
  if (!job.results.names.has(name)) return live;
  const { data } = currentMatrix(job, name);
  for (let column = 0; column < cols; column++) {
    let index = column;
    while (index < data.length && data[index] === 0) index += cols;
    live[Math.floor(column / size)] ||= index < data.length;
  }
  return live;
}

/** `count` of each `group` consecutive units: the live ones, then the first dead ones. */
function choose(live: readonly boolean[], group: number, count: number): number[] {
  return range(live.length / group).flatMap((index) =>
    range(group)
      .map((unit) => index * group + unit)
      .sort((a, b) => Number(live[b]) - Number(live[a]))
      .slice(0, count)
      .sort((a, b) => a - b),
  );
}

function mostLive(blocks: readonly boolean[][], group: number): number {
  const counts = blocks.flatMap((live) =>
    range(live.length / group).map((index) => live.slice(index * group, (index + 1) * group).filter(Boolean).length),
  );
  return Math.max(1, ...counts);
}

function cutNeurons(job: ExportJob): Cut {
  const live = layersOf(job.model, 'down').map((layer) => liveUnits(job, layer, 1));
  const width = live[0].length;
  const count = mostLive(live, width);
  if (count === width) return NO_CUT;
  const kept = live.map((block) => choose(block, width, count));
  const fused = kept.map((neurons) => [...neurons, ...neurons.map((neuron) => neuron + width)]);
  return { kept: { down: kept, up: kept, gate: kept, gateUp: fused }, config: { intermediate_size: count } };
}

/** Heads that share keys and values go in equal numbers from each group; others take their keys and values along. */
function cutHeads(job: ExportJob, hub: Hub): Cut {
  const family = familyOf(job.model.checkpoint);
  if (!family || !FREE_HEAD_SIZE.includes(family.modelTypes[0])) return NO_CUT;
  const { heads, keyValueHeads, headSize, width } = family.describe(hubConfig(family, hub.config));
  const live = layersOf(job.model, 'o').map((layer) => liveUnits(job, layer, headSize));
  const shared = keyValueHeads < heads;
  const group = shared ? heads / keyValueHeads : heads;
  // Transformers wants the width to be a multiple of the number of heads, whatever their size.
  const least = mostLive(live, group);
  const count = range(group).find((each) => each >= least && width % ((each * heads) / group) === 0);
  if (count === undefined) return NO_CUT;
  const kept = live.map((block) =>
    choose(block, group, count).flatMap((head) => range(headSize).map((index) => head * headSize + index)),
  );
  const remaining = (count * heads) / group;
  return {
    kept: { o: kept, q: kept, ...(!shared && { k: kept, v: kept }) },
    config: {
      num_attention_heads: remaining,
      num_key_value_heads: shared ? keyValueHeads : remaining,
      head_dim: headSize,
    },
  };
}

function slimEntry(
  job: ExportJob,
  placement: Placement,
  dtype: string,
  kept: readonly number[],
  cutsInputs: boolean,
): TensorEntry {
  const { name, source, transposed, rowOrder } = placement;
  const vector = source.shape.length === 1;
  const picked = rowOrder ? kept.map((row) => rowOrder[row]) : kept;
  const [rows, cols] = vector || cutsInputs ? [undefined, picked] : [picked, undefined];
  const matrix = [rows?.length ?? source.rows, cols?.length ?? source.cols];
  const data = (): Uint8Array => {
    const smaller = submatrix(currentMatrix(job, source.name), rows, cols);
    return encoded(job, source.name, dtype, placed({ ...placement, rowOrder: undefined }, smaller));
  };
  return { name, dtype, shape: vector ? [kept.length] : transposed ? matrix.reverse() : matrix, data };
}

function layOut(job: ExportJob): OutputFolder {
  const { model } = job;
  const hub = hubOf(job);
  const family = familyOf(model.checkpoint);
  if (!family) throw new Error('The exporter should have refused.');
  const cuts = [cutNeurons(job), cutHeads(job, hub)];
  const kept = { ...cuts[0].kept, ...cuts[1].kept };
  for (const { name, role } of [...layersOf(model, 'down'), ...layersOf(model, 'o')]) {
    if (!kept[role] && job.results.names.has(name) && job.results.get(name).mask?.layout.kind === 'structured') {
      job.note('config.json cannot express the removal from some layers, so they keep their size and hold zeros', name);
    }
  }
  const sizes = Object.fromEntries(
    cuts.flatMap((cut) => Object.entries(cut.config)).map(([key, size]) => [family.aliases?.[key] ?? key, size]),
  );
  const plain = withoutQuantization(model, hub.config);
  const config = plain.text_config
    ? { ...plain, text_config: { ...plain.text_config, ...sizes } }
    : { ...plain, ...sizes };
  const names = new Names(family, 'hub');
  return hubFolder(model, hub, config, (placement) => {
    const place = names.placeOf(placement.name);
    const units = place?.block === undefined ? undefined : kept[place.part]?.[place.block];
    const cutsInputs = place?.part === 'down' || place?.part === 'o';
    if (!units || (cutsInputs && place.slot.endsWith('.bias'))) return denseEntries(job, placement, hub);
    return [slimEntry(job, placement, floatTypeOf(placement.source, hub), units, cutsInputs)];
  });
}

function refuse(model: Model, plan: Plan): string | undefined {
  const structured = ({ name }: ModelTensor): boolean =>
    plan.get(name)?.chain.some(({ method: { patterns } }) => patterns.length === 1 && patterns[0] === 'structured') ??
    false;
  const family = familyOf(model.checkpoint);
  if (!family || model.cannotRun)
    return 'SparseLens does not know which tensors and settings of this model go with a removed neuron.';
  const roles = FREE_HEAD_SIZE.includes(family.modelTypes[0]) ? (['down', 'o'] as const) : (['down'] as const);
  if (roles.some((role) => layersOf(model, role).every(structured))) return whyNoFolder(model);
  const units = roles.length > 1 ? 'neurons, or heads,' : 'neurons';
  return `config.json has one size for all blocks, so ${units} must be removed from every block, as osscar does by default.`;
}

export const safetensorsSlim: Exporter = {
  id: 'safetensors-slim',
  shrinks: true,
  title: 'safetensors, with neurons and heads taken out',
  loadedBy: 'Transformers',
  caveat: 'All blocks keep one size, that of the block which lost least; other zeros save nothing.',
  extension: () => '',
  refuse,
  ...laidOutBy(layOut),
};
