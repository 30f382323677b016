// The published figures of the small models, on all of their test data.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { TOKEN_INPUT } from '../../src/base/tensor';
import { loadTokenizer } from '../../src/data/tokenizer';
import { decodeModel, encodeModel } from '../../src/formats/onnx/proto';
import { logSumExp } from '../../src/linalg/logits';
import { accuracy, CLASSIFIERS } from '../support/accuracy';
import { describeShared, scratchFolder, shared } from '../support/needs';
import { forward, withModel } from '../support/networks';

describeShared('published figures', () => {
  const scratch = scratchFolder();

  it.each(CLASSIFIERS)('%s has exactly the reference accuracy', async (file, data, reference) => {
    expect(await accuracy(file, data())).toBe(reference);
  });

  it.each([
    ['cifar10-resnet20/resnet20.th', CLASSIFIERS[0], 'module.', 0.9165],
    ['mnist/mnist-cnn.pt', CLASSIFIERS[2], '', 0.9915],
    ['mnist/mnist-cnn.safetensors', CLASSIFIERS[2], '', 0.9917],
  ])('the weights of %s, put into the ONNX graph, have theirs', async (file, [graph, data], prefix, reference) => {
    const proto = decodeModel(readFileSync(shared('data/models', graph)), graph);
    await withModel(shared('data/models', file), ({ checkpoint }) => {
      for (const tensor of proto.graph.initializer.filter(({ name }) => /\.(weight|bias|running_\w+)$/.test(name))) {
        tensor.rawData = new Uint8Array(checkpoint.readFloats(prefix + tensor.name).buffer);
      }
    });
    writeFileSync(join(scratch, 'filled.onnx'), encodeModel(proto));
    expect(await accuracy(join(scratch, 'filled.onnx'), data())).toBe(reference);
  });

  it('stories260K has a perplexity of 4.090 on 100 stories, each scored alone', () =>
    withModel(shared('data/models/stories260K/stories260K.gguf'), async (model) => {
      const tokenizer = await loadTokenizer(model.checkpoint);
      const stories = readFileSync(shared('data/text/tinystories-sample.txt'), 'utf8')
        .split('<|endoftext|>')
        .slice(0, 100);
      let [loss, predicted] = [0, 0];
      for (const story of stories) {
        const ids = [...tokenizer.encode(story.trim())].slice(0, 512);
        const batch = {
          [TOKEN_INPUT]: { type: 'int64', dims: [1, ids.length], data: BigInt64Array.from(ids, BigInt) },
        };
        for await (const logits of (await forward(model, batch)).slices) {
          const sums = logSumExp(logits);
          for (let row = 0; row < ids.length - 1; row++, predicted++)
            loss += sums[row] - logits.data[row * logits.cols + ids[row + 1]];
        }
      }
      expect(predicted).toBe(36_989);
      expect(Math.exp(loss / predicted)).toBeCloseTo(4.09, 3);
    }));
});
