// Turns a graph with dense equivalents into one that keeps each result's structure.
import { range } from '../../../base/range';
import { withoutUnused } from '../../../formats/onnx/edit';
import type { ModelProto, NodeProto } from '../../../formats/onnx/proto';
import { Wiring } from '../../../formats/onnx/wiring';
import { countOf } from '../../../formats/storage-types';
import { type Compressed, denseOf } from '../../../methods/result';
import { findUses, type Use, variableValues } from '../../../models/onnx/layers';
import { layoutKey } from '../../../models/onnx/meaning';
import { LEAST_IR_VERSION } from '../../../models/onnx/part';
import type { ExportJob } from '../layout';
import { Additions } from './additions';
import { upstreamOf } from './channels';
import { rewriteConvolution } from './convolution';
import { CONTRIB_DOMAIN, rewriteLinear } from './linear';
import { sliced } from './rewrite';

interface Layer {
  readonly use: Use;
  readonly shared: boolean;
  /** Whether the result has a grid or factors. */
  readonly structured: boolean;
  readonly wrapped: boolean;
  /** Whether the core is all that reads the input. */
  readonly coreOnly: boolean;
  /** Those that the core reads, if not all. */
  readonly columns?: readonly number[];
}

/** The channels that a node keeps, of `width`, and the axis along which its constants have them. */
type Kept = { readonly rows: readonly number[]; readonly width: number; readonly axis?: number };

/** The result as nodes can have it. A convolution's patches are never a value, so no node can mix their entries. */
function resultFor({ model, results, note }: ExportJob, { name, kernel, groups }: Use): Compressed {
  if (!results.names.has(name)) return { core: model.readMatrix(name) };
  const result = results.get(name);
  if (!(kernel && result.wrappers) && !(groups > 1 && result.lowRank)) return result;
  note("A convolution's wrappers, and a grouped one's factors, cannot be nodes and were multiplied out", name);
  return { core: denseOf(result) };
}

/** Whole channels of a convolution stay or go. */
function columnsRead({ core: { rows, cols }, mask }: Compressed, { kernel = [], groups }: Use): number[] | undefined {
  if (mask?.layout.kind !== 'structured' || groups > 1) return undefined;
  const size = countOf(kernel);
  const read = new Uint8Array(cols / size);
  for (let index = 0; index < rows * cols; index++) read[Math.floor((index % cols) / size)] |= mask.kept[index];
  const columns = range(cols).filter((column) => read[Math.floor(column / size)]);
  return columns.length > 0 && columns.length < cols ? columns : undefined;
}

/** The layers of the form input · weight, by their node. */
function layersOf(job: ExportJob, wiring: Wiring): Map<NodeProto, Layer> {
  const uses = findUses(wiring, variableValues(wiring));
  const layers = new Map<NodeProto, Layer>();
  for (const { name } of job.model.tensors.filter(({ role }) => role !== 'embedding')) {
    const own = uses.filter((use) => use.name === name);
    if (own.length === 0) continue;
    const result = job.results.names.has(name) ? resultFor(job, own[0]) : undefined;
    const columns = result && columnsRead(result, own[0]);
    const [wrapped, factored] = [Boolean(result?.wrappers), Boolean(result?.lowRank?.left.cols)];
    const structured = wrapped || factored || Boolean(result?.grid);
    const usual = (use: Use): boolean =>
      use.dataType !== undefined &&
      use.dataType === own[0].dataType &&
      use.input === use.node.input[0] &&
      !use.inputTransposed &&
      layoutKey(use) === layoutKey(own[0]);
    if (own.every(usual)) {
      const layer = { shared: own.length > 1, structured, wrapped, coreOnly: !wrapped && !factored, columns };
      for (const use of own) layers.set(use.node, { ...layer, use });
    } else if (structured || columns)
      job.note('The graph does more than multiply an input by the weight, so it stays dense', name);
  }
  return layers;
}

/** The nodes that give fewer channels, and the layers whose input then has only what they read. */
function narrow(
  wiring: Wiring,
  layers: ReadonlyMap<NodeProto, Layer>,
): { kept: Map<NodeProto, Kept>; fed: Set<NodeProto> } {
  const kept = new Map<NodeProto, Kept>();
  const fed = new Set<NodeProto>();
  const narrowable = (node: NodeProto): Use | undefined => {
    const layer = layers.get(node);
    return layer && !layer.shared && !layer.wrapped ? layer.use : undefined;
  };
  for (const [node, { use, columns, coreOnly, shared }] of layers) {
    const upstream = columns && coreOnly && !shared ? upstreamOf(wiring, use, narrowable) : undefined;
    if (!columns || !upstream) continue;
    const size = countOf(use.kernel ?? []);
    const channels = {
      width: use.cols / size,
      rows: columns.filter((column) => column % size === 0).map((column) => column / size),
    };
    for (const layer of upstream.layers) kept.set(layer, channels);
    for (const [between, axis] of upstream.between) kept.set(between, { ...channels, axis });
    fed.add(node);
  }
  return { kept, fed };
}

export function compacted(job: ExportJob, dense: ModelProto): ModelProto {
  const wiring = new Wiring(dense.graph);
  const add = new Additions(dense);
  const layers = layersOf(job, wiring);
  const { kept, fed } = narrow(wiring, layers);
  const rewritten = (node: NodeProto): NodeProto[] => {
    const [layer, channels] = [layers.get(node), kept.get(node)];
    const axis = channels?.axis;
    if (channels && axis !== undefined) {
      return [{ ...node, input: node.input.map((value) => sliced({ add, wiring, ...channels }, value, axis)) }];
    }
    if (!layer || !(layer.structured || layer.columns || channels)) return [node];
    const { use, columns = range(use.cols) } = layer;
    const rewrite = {
      add,
      wiring,
      use,
      columns,
      dataType: use.dataType as number,
      result: resultFor(job, use),
      width: use.rows,
      rows: channels?.rows ?? range(use.rows),
      given: fed.has(node) ? columns : range(use.cols),
      note: (sentence: string) => job.note(sentence, use.name),
    };
    if (use.kernel) rewriteConvolution(rewrite, use.kernel);
    else rewriteLinear(rewrite);
    return add.takeNodes(node);
  };
  const node = wiring.nodes.flatMap(rewritten);
  const narrowed = new Set([...kept.keys()].flatMap(({ output }) => output));
  const { graph, irVersion, opsetImport } = dense;
  const lacksDomain =
    node.some(({ domain }) => domain === CONTRIB_DOMAIN) &&
    !opsetImport.some(({ domain }) => domain === CONTRIB_DOMAIN);
  return {
    ...dense,
    irVersion: Math.max(irVersion, LEAST_IR_VERSION),
    opsetImport: lacksDomain ? [...opsetImport, { domain: CONTRIB_DOMAIN, version: 1 }] : opsetImport,
    graph: withoutUnused({
      ...graph,
      node,
      initializer: [...graph.initializer, ...add.initializers.values()],
      // In the old versions every initializer is listed as an input; in the new ones that would let callers replace it.
      input: graph.input.filter(({ name }) => irVersion >= LEAST_IR_VERSION || !wiring.tensors.has(name)),
      valueInfo: graph.valueInfo?.filter(({ name }) => !narrowed.has(name)),
    }),
  };
}
