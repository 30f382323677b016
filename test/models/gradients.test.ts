import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectRightGradients, gradientsOf } from '../support/gradients';
import { root } from '../support/needs';
import { readExpected, withModel } from '../support/networks';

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
