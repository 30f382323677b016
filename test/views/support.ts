import { join } from 'node:path';
import { afterAll } from 'vitest';
import { Cache, keyOf } from '../../src/engine/cache';
import { OpenModels } from '../../src/engine/open-models';
import { viewHandlers } from '../../src/engine/views/requests';
import { writeSafetensors } from '../../src/formats/safetensors/write';
import { TILE_SIZE } from '../../src/protocol/views';
import { scratchFolder } from '../support/needs';
import { tabulate } from '../support/plain';

/** Each block of a table of rows, passed to `reduce` as a list of [value, row, column]. */
export function plainCells(table, height, width, reduce) {
  return tabulate(Math.ceil(table.length / height), Math.ceil(table[0].length / width), (i, j) => {
    const entries = [];
    for (let row = i * height; row < Math.min(table.length, (i + 1) * height); row++) {
      for (let col = j * width; col < Math.min(table[0].length, (j + 1) * width); col++) {
        entries.push([table[row][col], row, col]);
      }
    }
    return reduce(entries);
  });
}

export const extreme = (entries) =>
  entries.reduce((best, [value]) => {
    const beats = Math.abs(value) > Math.abs(best) || (value === -best && value < 0);
    return Number.isNaN(value) || beats ? value : best;
  }, 0);

/** The view worker's handlers over a scratch cache. Call it while tests are being collected. */
export function scratchViews() {
  const folder = scratchFolder();
  const cache = new Cache(join(folder, 'cache'));
  const models = new OpenModels();
  afterAll(() => models.close());
  const views = viewHandlers(models, cache);
  let count = 0;
  const store = (value) => {
    const key = keyOf(count++);
    cache.put(key, value);
    return key;
  };
  return {
    views,
    /** Writes a one-tensor checkpoint, and stores its result and the Gram matrix of each group. */
    layer(weight, { result, grams, model = join(folder, `${count++}.safetensors`) } = {}) {
      const tensor = 'fc.weight';
      writeSafetensors(model, [
        { name: tensor, dtype: 'F32', shape: [weight.rows, weight.cols], data: () => weight.data },
      ]);
      const statistics = grams && store(grams.map((gram) => ({ gram })));
      return { model, tensor, result: result && store(result), statistics };
    },
    /** All tiles of a level, put together as a table of rows. */
    async drawn(layer, field, rowLevel = 0, colLevel = 0) {
      const source = { ...layer, field };
      const { rows, cols } = await views.survey({ source });
      const table = [];
      for (let row = 0; row * TILE_SIZE * 2 ** rowLevel < rows; row++) {
        for (let col = 0; col * TILE_SIZE * 2 ** colLevel < cols; col++) {
          const tile = await views.tile({ source, rowLevel, colLevel, row, col });
          for (let i = 0; i < tile.rows; i++) {
            table[row * TILE_SIZE + i] ??= [];
            table[row * TILE_SIZE + i].push(...tile.cells.subarray(i * tile.cols, (i + 1) * tile.cols));
          }
        }
      }
      return table;
    },
  };
}
