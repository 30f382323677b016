import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scaleInPlace } from '../../src/linalg/elementwise';
import { copyOf } from '../../src/linalg/matrix';
import { isRounded } from '../../src/linalg/rounded';
import { writeLlama } from '../support/exports';
import { expectRightGradients, gradientsOf } from '../support/gradients';
import { root, scratchFolder } from '../support/needs';
import { readExpected, relativeError, withModel } from '../support/networks';

const golden = join(root, 'test', 'fixtures', 'architectures');

function withCase(name, use) {
  const folder = join(golden, name);
  return withModel(join(folder, 'model.safetensors'), (model) => use(model, readExpected(folder).batch));
}

/** The names of the tensors that a forward pass reads. */
async function usedNames(model, batch) {
  const names = new Set();
  await gradientsOf(model, batch, {}, { weights: (name) => names.add(name) && model.readMatrix(name) });
  return [...names];
}

/** The others differ from one of these only in constants, or in how their tensors are stored. */
// biome-ignore format: a table
const CASES = [
  'bert-classifier', 'gemma3', 'gpt-neox', 'gpt2', 'llama-llama3-tied', 'mistral', 'opt-projected', 'phi3-short',
  'qwen2', 'qwen3', 'vit',
];

test.each(CASES)("the gradient of each of %s's tensors matches differences", (name) =>
  withCase(name, async (model, batch) => expectRightGradients(model, batch, await usedNames(model, batch))),
);

const layersOf = (model) => model.tensors.filter(({ compressible }) => compressible).map(({ name }) => name);

/** The worst of the layers' gradients, each against its largest entry. */
const largestError = (ours, expected) =>
  Math.max(...[...ours.weights].map(([name, { data }]) => relativeError(data, expected.weights.get(name).data)));

test.each(readdirSync(golden))("the kernels give %s's layers the gradients of the graph, pass after pass", (name) =>
  withCase(name, async (model, batch) => {
    // With a norm among them, a block runs as a graph.
    const expected = await gradientsOf(model, batch, { weights: await usedNames(model, batch) });
    const rooms = new Map(layersOf(model).map((layer) => [layer, copyOf(model.readMatrix(layer))]));
    const wanted = { weights: [...rooms.keys()], room: (layer) => rooms.get(layer) };
    for (const keptBytes of [Infinity, 0, Infinity]) {
      const ours = await gradientsOf(model, batch, wanted, { keptBytes });
      expect(largestError(ours, expected)).toBeLessThan(1e-4);
      const inBlocks = wanted.weights.filter((layer) => model.tensor(layer).block !== undefined);
      expect(inBlocks.map((layer) => ours.weights.get(layer) === rooms.get(layer))).toSatisfy(
        (inRoom) => inRoom.length > 0 && inRoom.every(Boolean),
      );
    }
  }),
);

test('a later pass writes over no signal that a caller holds', () =>
  withCase('gpt-neox', async (model, batch) => {
    const wanted = { signals: layersOf(model) };
    const { signals } = await gradientsOf(model, batch, wanted);
    const before = structuredClone(signals);
    const { input_ids: ids } = batch;
    await gradientsOf(model, { input_ids: { ...ids, data: ids.data.toReversed() } }, wanted);
    expect(signals).toEqual(before);
  }));

const wide = join(scratchFolder(), 'wide');

test('a rough pass is near the exact one, and is rounded if the processor can', () => {
  writeLlama(wide, { hidden_size: 192, intermediate_size: 200 });
  return withModel(join(wide, 'model.safetensors'), async (model) => {
    const data = Int32Array.from({ length: 200 }, (_, at) => (at * at) % 17);
    const [batch, weights] = [{ input_ids: { type: 'int32', dims: [10, 20], data } }, layersOf(model)];
    // At their full size these random weights make attention so sharp that it magnifies any rounding.
    const tamed = { weights: (name) => scaleInPlace(model.readMatrix(name), weights.includes(name) ? 0.4 : 1) };
    const error = largestError(
      await gradientsOf(model, batch, { weights, rough: true }, tamed),
      await gradientsOf(model, batch, { weights }, tamed),
    );
    expect(error).toBeLessThan(0.03);
    expect(error > 0).toBe(isRounded(192));
  });
});

test('a pass goes back to the first wanted block and no further', () =>
  withCase('llama', async (model, batch) => {
    const name = 'model.layers.1.mlp.up_proj.weight';
    const calls = [];
    const receive = ({ weights }, block) => void calls.push([block, [...weights.keys()]]);
    await gradientsOf(model, batch, { weights: [name] }, { receive });
    expect(calls).toEqual([
      [2, []],
      [1, [name]],
    ]);
  }));

test.each([
  [{ weights: ['nothing'] }, '"nothing" has no gradient'],
  [{ signals: ['model.norm.weight'] }, '"model.norm.weight" is not the weight of a linear layer'],
  [{ signals: ['model.embed_tokens.weight'] }, 'is not the weight of a linear layer'],
])('%j is refused before any work', (wanted, cause) =>
  withCase('llama', (model) => expect(() => model.network().backward(wanted)).toThrow(cause)),
);
