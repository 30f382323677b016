import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { Cancelled } from '../../src/base/errors';
import { silentMonitor } from '../../src/base/monitor';
import { loadTokenizer } from '../../src/data/tokenizer';
import { generate, LanguageModel, paddedWindow } from '../../src/engine/generate';
import { HeldWeights } from '../../src/engine/held-weights';
import { Stream } from '../../src/engine/stream';
import { multiply } from '../../src/linalg/dense';
import { CONTROL } from '../../src/protocol/rpc';
import { recipeOf, SAMPLE_MODEL, testEngine, writeMatrices } from '../support/engine';
import { gaussian, toRows } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { port, weight, writeModel } from '../support/onnx';
import { sum } from '../support/plain';

const folder = scratchFolder();
const { ask, models, cache } = testEngine(join(folder, 'cache'));
const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['magnitude'], sparsity: 0.7 }]);
const DENSE = new Map();

/** The next-token probabilities at each position, from one unpadded run as evaluation makes it. */
async function plainProbabilities(ids, results = DENSE) {
  const batch = () => ({ input_ids: { type: 'int64', dims: [1, ids.length], data: BigInt64Array.from(ids, BigInt) } });
  const stream = new Stream(await models.get(SAMPLE_MODEL), cache, { count: 1, length: ids.length, batch });
  const table = [];
  for await (const { rows, cols, data } of stream.output(results, silentMonitor)) {
    for (let row = 0; row < rows; row++) {
      const weights = [...data.subarray(row * cols, (row + 1) * cols)].map(Math.exp);
      const total = sum(weights);
      table.push(weights.map((weight) => weight / total));
    }
  }
  return table;
}

const argmax = (values) => values.indexOf(Math.max(...values));

async function continued(prompts, sampling, roomBytes, path = SAMPLE_MODEL) {
  const model = await models.get(path);
  const language = new LanguageModel(model, new HeldWeights(cache, roomBytes).of(model, DENSE));
  const texts = prompts.map(() => []);
  for await (const next of generate(language, prompts, sampling, silentMonitor))
    for (const [index, id] of next.entries()) texts[index].push(id);
  return texts;
}

describe('generation', () => {
  test('continues windows of different lengths greedily, across a change of padding', async () => {
    const prompts = [
      [0, 300],
      [0, 12, 700, 45, 300, 91, 5, 260, 411, 33, 87, 500, 64],
    ];
    for (const [index, text] of (await continued(prompts, { tokens: 6 })).entries()) {
      const plain = await plainProbabilities([...prompts[index], ...text]);
      expect(text).toEqual(plain.slice(prompts[index].length - 1, -1).map(argmax));
    }
  });

  test('samples by the tempered probabilities, and repeats with its seed', async () => {
    const prompts = Array.from({ length: 300 }, () => [0]);
    const [plain] = await plainProbabilities([0]);
    const tempered = plain.map((probability) => probability ** (1 / 0.7));
    const expected = Math.max(...tempered) / sum(tempered);
    const draw = async (seed, count) =>
      (await continued(prompts.slice(0, count), { tokens: 1, temperature: 0.7, seed })).flat();
    const drawn = await draw(1, 300);
    const share = drawn.filter((id) => id === argmax(plain)).length / drawn.length;
    expect(Math.abs(share - expected)).toBeLessThan(3 * Math.sqrt((expected * (1 - expected)) / drawn.length));
    expect(await draw(1, 20)).toEqual(drawn.slice(0, 20));
    expect(await draw(2, 20)).not.toEqual(drawn.slice(0, 20));
  });

  test('reads each weight once if there is room, and gives the same text if there is none', async () => {
    const read = vi.spyOn(await models.get(SAMPLE_MODEL), 'readMatrix');
    const held = await continued([[0, 300]], { tokens: 3 });
    const names = read.mock.calls.map(([name]) => name);
    expect(new Set(names).size).toBe(names.length);
    expect(await continued([[0, 300]], { tokens: 3 }, 0)).toEqual(held);
    expect(read.mock.calls.length).toBeGreaterThanOrEqual(4 * names.length);
    read.mockRestore();
  });

  test('continues with an ONNX graph of a fixed length', async () => {
    const path = join(folder, 'bigram', 'model.onnx');
    mkdirSync(join(folder, 'bigram'));
    writeFileSync(join(folder, 'bigram', 'tokenizer.json'), '{}');
    const tensors = [weight('table', [9, 4]), weight('w', [4, 4]), weight('head', [4, 9])];
    const ports = { input: [port('input_ids', [null, 20], 'int64')], output: port('y', [null, 20, 9]) };
    writeModel(path, [], tensors, ['e = Gather table input_ids', 'a = MatMul e w', 'y = MatMul a head'], ports);
    const model = await models.get(path);
    const [table, w, head] = ['table', 'w', 'head'].map((name) => model.readMatrix(name));
    const logits = toRows(multiply(multiply(table, w, { transposeB: true }), head, { transposeB: true }));
    const following = (id) => argmax([...logits[id]]);
    expect(await continued([[1, 5], [7]], { tokens: 2 }, undefined, path)).toEqual(
      [5, 7].map((id) => [following(id), following(following(id))]),
    );
  });

  test('pads to a few lengths, within the context', () => {
    const lengths = Array.from({ length: 100 }, (_, index) => paddedWindow(index + 1, { context: 100 }));
    expect([...new Set(lengths)]).toEqual([16, 24, 32, 48, 64, 96, 100]);
    expect(lengths.every((padded, index) => padded > index)).toBe(true);
    expect(paddedWindow(3, { context: 100, fixedLength: true })).toBe(100);
  });
});

describe('a compared prompt', () => {
  test("has each model's greedy text, and the divergence and choices at every token of both", async () => {
    const events = [];
    const emit = (event) => event.kind === 'continuations' && events.push(structuredClone(event));
    const text = 'One day, the café';
    const { prompt, ...texts } = await ask('comparePrompt', { recipe, prompt: text, tokens: 18 }, { emit });
    const results = new Map((await ask('apply', { recipe })).layers.map(({ name, result }) => [name, result]));
    const tokenizer = loadTokenizer((await models.get(SAMPLE_MODEL)).checkpoint);
    const idsOf = (tokens) => tokens.map(({ id }) => id);
    expect(idsOf(texts.dense)).not.toEqual(idsOf(texts.compressed));
    for (const [side, continuation] of [texts.dense, texts.compressed].entries()) {
      const tokens = [...prompt, ...continuation];
      const both = [await plainProbabilities(idsOf(tokens)), await plainProbabilities(idsOf(tokens), results)];
      expect(tokens.map((token) => token.text).join('')).toBe(tokenizer.decode(idsOf(tokens)));
      expect(idsOf(continuation)).toEqual(both[side].slice(prompt.length - 1, -1).map(argmax));
      for (const [at, { id, prediction }] of tokens.slice(1).entries()) {
        const [p, q] = both.map((table) => table[at]);
        expect(prediction.kl).toBeCloseTo(sum(p.map((share, k) => share * Math.log(share / q[k]))), 3);
        expect(prediction.probabilities).toEqual([p[id], q[id]].map((share) => expect.closeTo(share, 4)));
        const top = q.toSorted((a, b) => b - a).slice(0, 5);
        expect(prediction.choices[1].map(({ probability }) => probability)).toEqual(
          top.map((share) => expect.closeTo(share, 4)),
        );
      }
    }
    expect(events.slice(0, 3).map(({ dense }) => dense.length)).toEqual([1, 2, 3]);
    expect(events.at(-1)).toMatchObject({ prompt, dense: texts.dense, compressed: texts.compressed });
  });

  test('is only the dense text while nothing is compressed', async () => {
    const { dense, compressed } = await ask('comparePrompt', {
      recipe: recipeOf(SAMPLE_MODEL),
      prompt: 'The',
      tokens: 2,
    });
    expect(dense).toHaveLength(2);
    expect(compressed).toBeUndefined();
  });

  test('can be cancelled between tokens', async () => {
    let tokens = 0;
    const call = {
      emit: ({ kind }) => kind === 'continuations' && tokens++,
      control: () => (tokens < 2 ? CONTROL.run : CONTROL.cancel),
    };
    await expect(ask('comparePrompt', { recipe, prompt: 'The', tokens: 30 }, call)).rejects.toThrow(Cancelled);
    expect(tokens).toBe(2);
  });

  test('refuses what it cannot continue', async () => {
    await expect(ask('comparePrompt', { recipe, prompt: 'zq '.repeat(600), tokens: 1 })).rejects.toThrow(
      /Cut it to 512/,
    );
    await expect(ask('comparePrompt', { recipe, prompt: 'The', tokens: 0 })).rejects.toThrow(/1 to 128 new tokens/);
    const bare = recipeOf(writeMatrices(join(folder, 'bare.safetensors'), { 'fc.weight': gaussian(4, 4, 1) }));
    await expect(ask('comparePrompt', { recipe: bare, prompt: 'The', tokens: 1 })).rejects.toMatchObject({
      name: 'InputError',
    });
  });
});
