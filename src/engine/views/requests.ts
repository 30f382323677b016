import { mostHeld } from '../../base/memory';
import { addToBins } from '../../linalg/tiles';
import type { FieldRef, Histogram, LayerRef, ViewRequests } from '../../protocol/views';
import { previewHandlers } from '../budget/preview';
import type { Cache } from '../cache';
import { ComparedLayer } from '../compare/compared-layer';
import type { OpenModels } from '../open-models';
import type { Handlers } from '../serve';
import { LayerData, type Memory } from './layer-data';
import { Picture } from './picture';
import { bands, type ReadRows } from './plane';
import { Recent } from './recent';
import { structureOf } from './structure';

const MATRIX_BYTES = 600e6;
const SUMMARY_BYTES = 200e6;
const BINS = 80;
/** The histograms leave out this share of the largest dense weights, which would squeeze the rest into a few bins. */
const TAIL = 0.002;

function histogramsOf(layer: LayerData): ViewRequests['histograms']['result'] {
  const quantiles = new Picture(layer, 'dense').quantiles({ rowLevel: 0, colLevel: 0 });
  const limit = quantiles[Math.round((quantiles.length - 1) * (1 - TAIL))] || 1;
  const count = (read: ReadRows): Histogram => {
    const counts = new Float64Array(BINS);
    let zeros = 0;
    for (const band of bands(layer.tensor)) zeros += addToBins(counts, read(...band), limit);
    return { counts: [...counts], zeros };
  };
  return { limit, dense: count(layer.dense), compressed: layer.ref.result ? count(layer.compressed) : undefined };
}

export function viewHandlers(models: Pick<OpenModels, 'get'>, cache: Cache): Handlers<ViewRequests> {
  const memory: Memory = {
    cache,
    matrices: new Recent(Math.min(MATRIX_BYTES, mostHeld())),
    summaries: new Recent(SUMMARY_BYTES),
  };
  const open = async (ref: LayerRef): Promise<LayerData> =>
    ref.other && ref.result
      ? new ComparedLayer(await models.get(ref.model), await models.get(ref.other), ref, memory)
      : new LayerData(await models.get(ref.model), ref, memory);
  const picture = async (source: FieldRef): Promise<Picture> => new Picture(await open(source), source.field);
  return {
    ...previewHandlers,
    survey: async ({ source }) => (await picture(source)).surveyed().survey,
    tile: async (params) => (await picture(params.source)).tile(params, params),
    async probe({ sources, ...position }) {
      const values = new Float32Array(sources.length);
      for (const [index, source] of sources.entries()) values[index] = (await picture(source)).valueAt(position);
      return values;
    },
    async inputNorms({ layer }) {
      const groups = (await open(layer)).inputSquares();
      return Float32Array.from(groups[0], (_, j) => Math.sqrt(groups.reduce((sum, squares) => sum + squares[j], 0)));
    },
    async histograms({ layer: ref }) {
      const layer = await open(ref);
      return layer.remember(['histograms', ref.result], () => histogramsOf(layer));
    },
    async structure({ layer: ref }) {
      const layer = await open(ref);
      return layer.remember(['structure', ref.result], () => structureOf(layer.result()));
    },
  };
}
