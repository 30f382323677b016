import { TOKEN_INPUT } from '../../src/base/tensor';
import { loadSamples } from '../../src/data/load';
import { forward, withModel } from './networks';

/** A plain computation of the dense perplexity, apart from the engine's. */
export function densePerplexity(path, request) {
  return withModel(path, async (model) => {
    const samples = await loadSamples(model.checkpoint, model.network().input, { purpose: 'evaluation', ...request });
    const { count, length } = samples;
    const step = model.network().batchSize(length);
    let loss = 0;
    for (let start = 0; start < count; start += step) {
      const batch = samples.batch(start, Math.min(count, start + step));
      const tokens = batch[TOKEN_INPUT].data;
      let next = 0;
      for await (const { rows, cols, data } of (await forward(model, batch)).slices) {
        for (let row = 0; row < rows; row++) {
          if (++next % length === 0) continue;
          const target = data[row * cols + Number(tokens[next])];
          let sum = 0;
          for (let i = row * cols; i < (row + 1) * cols; i++) sum += Math.exp(data[i] - target);
          loss += Math.log(sum);
        }
      }
    }
    return Math.exp(loss / (count * (length - 1)));
  });
}
