import { readdirSync, statfsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, test } from 'vitest';
import { setMemoryLimit } from '../../src/base/memory';
import { silentMonitor } from '../../src/base/monitor';
import { passBytes } from '../../src/engine/footprint';
import { planSteps } from '../../src/engine/plan';
import { checkDisk } from '../../src/engine/room';
import { pendingOf, scheduleStep } from '../../src/engine/schedule';
import { discardSpills, States } from '../../src/engine/states';
import { prepareSource, statisticsOf } from '../../src/engine/statistics/cached';
import { CHUNK_TOKENS, GramSum } from '../../src/engine/statistics/sums';
import { loadResult } from '../../src/engine/stored';
import { DENSE, weightsOf } from '../../src/engine/weights';
import { openWorkspace } from '../../src/engine/workspace';
import { gramOf } from '../../src/linalg/dense';
import { scaleInPlace } from '../../src/linalg/elementwise';
import { rowsOf, stackRows, zeros64 } from '../../src/linalg/matrix';
import { layerError, Statistics } from '../../src/methods/statistics';
import { logitsInParts } from '../../src/models/transformer/head-parts';
import { commandLine } from '../support/cli';
import { recipeOf, SAMPLE_MODEL, SAMPLE_TEXT, testEngine } from '../support/engine';
import { hollowCheckpoint } from '../support/hollow';
import { gaussian } from '../support/layers';
import { root, scratchFolder } from '../support/needs';
import { readExpected } from '../support/networks';

const folder = scratchFolder();
const { ask, cache, models } = testEngine(join(folder, 'cache'));
const other = testEngine(join(folder, 'other'));
const calibration = { path: SAMPLE_TEXT, samples: 3, length: 128 };
const architecture = (name) => join(root, 'test', 'fixtures', 'architectures', name);
afterEach(() => setMemoryLimit());

describe('under a memory limit', () => {
  test('states spill, change in place, and leave no file', () => {
    setMemoryLimit(8 * 1000);
    const stateOf = (seed, rows = 10) => ({
      x: { type: 'float32', dims: [rows, 10], data: gaussian(rows, 10, seed).data },
      ids: { type: 'int64', dims: [1], data: BigInt64Array.of(BigInt(seed)) },
    });
    const states = new States(join(folder, 'spill'));
    const expected = [1, 2, 3, 4, 5].map((seed) => stateOf(seed));
    for (const [index, state] of expected.entries()) states.set(index, state);
    const copy = states.copy();
    const changed = [stateOf(6, 30), stateOf(7), stateOf(8, 5), stateOf(9, 20), expected[4]];
    for (const [index, state] of changed.entries()) states.set(index, state);
    expect([...states.entries()]).toEqual([...changed.entries()]);
    expect([...copy.entries()]).toEqual([...expected.entries()]);
    expect(readdirSync(join(folder, 'spill'))).toEqual([]);
    discardSpills();
    expect(() => [...states.entries()]).toThrow(/discarded/);
  });

  test('spilled activations and an embedding on disk give the same statistics', async () => {
    const gathered = async (engine) => {
      const workspace = await openWorkspace(engine.models, engine.cache, recipeOf(SAMPLE_MODEL, [], calibration));
      await prepareSource(workspace, silentMonitor);
      const inputs = workspace.source.inputsOf([workspace.model.tensor('model.layers.2.mlp.down_proj.weight')]);
      return (await statisticsOf(workspace, inputs, DENSE, silentMonitor, false))[0][0].gram.data;
    };
    const held = await gathered({ models, cache });
    setMemoryLimit(1000);
    expect(Buffer.compare(Buffer.from((await gathered(other)).buffer), Buffer.from(held.buffer))).toBe(0);
  });

  test.each(['llama-llama3-tied', 'gpt-neox'])('the head of %s gives the same logits from disk', async (name) => {
    const model = await models.get(architecture(name));
    const logits = async () => {
      const weights = weightsOf(model, cache, DENSE);
      const state = await model.network().embed(readExpected(architecture(name)).batch, weights);
      for await (const slice of model.network().output(state, weights)) return slice;
    };
    const held = await logits();
    setMemoryLimit(100);
    expect(
      weightsOf(model, cache, DENSE).onDisk(model.tensors.find(({ role }) => role === 'embedding').name),
    ).toBeDefined();
    expect(await logits()).toEqual(held);
  });

  test('the parts of a head fall into their columns', async () => {
    const head = { rows: 5, cols: 1 << 22, read: (start, end) => ({ rows: end - start }) };
    const logits = await logitsInParts(2, head, ({ rows }, start) => {
      const data = Float32Array.from({ length: 2 * rows }, (_, at) => 10 * Math.floor(at / rows) + start + (at % rows));
      return { outputs: { result: { rows: 2, cols: rows, data } } };
    });
    expect([...logits.data]).toEqual([0, 1, 2, 3, 4, 10, 11, 12, 13, 14]);
  });

  test.each(['blocks', 'dense'])('passes over %s inputs are split to fit, and change no bit', async (inputs) => {
    const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['sparsegpt'], inputs }], calibration);
    const workspace = await openWorkspace(other.models, other.cache, recipe);
    await prepareSource(workspace, silentMonitor);
    const passes = scheduleStep(
      workspace,
      planSteps(workspace.model, recipe.steps, workspace.source).steps[0],
      new Map(),
    );
    const whole = await ask('apply', { recipe });
    setMemoryLimit(passBytes(workspace, passes[1]) - 1);
    expect(pendingOf(workspace, passes, () => false)).toHaveLength(16);
    const split = await other.ask('apply', { recipe });
    const coresOf = ({ layers }, from) =>
      Buffer.concat(layers.map(({ result }) => Buffer.from(loadResult(from, result).core.data.buffer)));
    expect(coresOf(split, other.cache).equals(coresOf(whole, cache))).toBe(true);
  });

  test.each(['gpt2', 'bert', 'opt', 'gemma3'])(
    'a block of %s computes the same bits whichever taps are asked for',
    async (name) => {
      const model = await models.get(architecture(name));
      const network = model.network();
      const state = await network.embed(readExpected(architecture(name)).batch, model.readMatrix);
      const run = (taps, advance) => network.runBlock(0, state, model.readMatrix, { taps, advance });
      const ids = network.blocks[0].taps.map(({ id }) => id);
      const all = await run(ids, true);
      expect((await run([], true)).state).toEqual(all.state);
      for (const id of ids) expect((await run([id], false)).tapped.get(id)).toEqual(all.tapped.get(id));
    },
  );
});

test('a Gram matrix of many tokens is summed in bands of float64', () => {
  const x = gaussian(CHUNK_TOKENS / 8, 210, 3);
  const sum = new GramSum('layer', x.cols);
  for (let batch = 0; batch < 9; batch++) sum.add(x);
  const expected = scaleInPlace(gramOf(x), 9);
  expect(layerError(expected, sum.finish(9).gram)).toBeLessThan(1e-10);
});

describe('with few tokens', () => {
  test('the inputs score as their Gram matrix does, also in several bands of rows', () => {
    const [inputs, some] = [gaussian(2, 64, 1), gaussian(700, 64, 2)];
    const weight = stackRows(Array(100).fill(some));
    const pruned = { ...weight, data: weight.data.map((value, at) => (at % 3 > 0 || at < 1e6 ? value : 0)) };
    const statistics = new Statistics({ inputs });
    const energyOf = (valueAt) => {
      let total = 0;
      for (let i = 0; i < weight.rows; i++) {
        for (let token = 0; token < 2; token++) {
          let output = 0;
          for (let j = 0; j < 64; j++) output += valueAt(64 * i + j) * inputs.data[64 * token + j];
          total += output ** 2;
        }
      }
      return total;
    };
    const expected = energyOf((at) => weight.data[at] - pruned.data[at]) / energyOf((at) => weight.data[at]);
    expect(layerError(weight, pruned, [statistics])).toBeCloseTo(expected, 6);
    expect(layerError(weight, pruned, gramOf(inputs))).toBeCloseTo(expected, 6);
    expect(new Statistics({ gram: statistics.gram }).diagonal).toEqual(statistics.diagonal);
  });

  test('they are stored in its place', async () => {
    const step = { methods: ['wanda'], layers: ['model.layers.0.mlp.down_proj.weight'] };
    const { layers } = await ask('apply', {
      recipe: recipeOf(SAMPLE_MODEL, [step], { ...calibration, samples: 1, length: 16 }),
    });
    expect(statSync(join(cache.folder, layers[0].statistics)).size).toBeLessThan(4 * 256 * 20);
  });
});

describe('a run that cannot fit is refused with what to change', () => {
  const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['sparsegpt'], sparsity: 0.3 }], calibration);

  test('memory, whose advised limit then does', async () => {
    setMemoryLimit(1e8);
    await expect(ask('calibrate', { recipe: { ...recipe, calibration: {} } })).rejects.toThrow(
      /^Calibrating .* of memory/,
    );
    const { message } = await ask('apply', { recipe }).catch((error) => error);
    const [, advised] = /of memory, and the limit is 100 MB\. Raise it to ([\d.]+)GB \(--max-memory/.exec(message);
    setMemoryLimit(1e9 * advised);
    expect((await ask('estimate', { recipe })).bytes).toBeLessThanOrEqual(1e9 * advised);
  });

  test('the cache limit and the memory limit, as flags', () => {
    const { run } = commandLine(folder);
    const compress = (...flags) => run('compress', SAMPLE_MODEL, '--method', 'magnitude', '--out', 'never', ...flags);
    expect(compress('--cache-limit', '0.5MB')).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/results take about .* limit is 500 kB\. Raise it .*--cache-limit/),
    });
    expect(compress('--max-memory', '64MiB')).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/limit is 67.1 MB/),
    });
    expect(compress('--max-memory', '4')).toMatchObject({ status: 2, stderr: expect.stringMatching(/with its unit/) });
  });

  test('a disk, counting the cache and the export together', () => {
    const { bavail, bsize } = statfsSync(folder);
    const share = (what) => ({ path: join(folder, 'not', 'yet'), bytes: 0.7 * bavail * bsize, what });
    checkDisk([share('the cache')]);
    expect(() => checkDisk([share('the cache'), share('the export')])).toThrow(
      /free, but the cache needs about .* and the export needs about .* --clear.* another disk/,
    );
  });
});

test.each(['safetensors', 'gguf-q8_0', 'packed'])(
  'the estimate of the disk for %s is within a quarter',
  async (format) => {
    const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['magnitude'], pattern: '2:4' }]);
    const target = { path: join(folder, `sized-${format}`), format };
    const before = cache.size().bytes;
    const { diskBytes } = await ask('estimate', { recipe, target });
    await ask('export', { recipe, target });
    const file = format === 'safetensors' ? join(target.path, 'model.safetensors') : target.path;
    expect(Math.abs(diskBytes / (cache.size().bytes - before + statSync(file).size) - 1)).toBeLessThan(0.25);
  },
);

describe('a tensor of more than 2 GiB as float32', () => {
  test('is not compressed, and says so before any work', async () => {
    const path = hollowCheckpoint(join(folder, 'huge.safetensors'), { 'fc.weight': [33_000, 16_384] });
    await expect(ask('estimate', { recipe: recipeOf(path, [{ methods: ['magnitude'] }]) })).rejects.toThrow(
      /fc.weight would take 2.16 GB in one piece.*Leave the layer out/,
    );
  });

  test('is not calibrated, if it is a Gram matrix', async () => {
    const path = hollowCheckpoint(join(folder, 'wide.safetensors'), { 'fc.weight': [4, 24_000] });
    const stats = hollowCheckpoint(join(folder, 'grams.safetensors'), { 'fc.weight.gram': [24_000, 24_000] });
    await expect(ask('apply', { recipe: recipeOf(path, [{ methods: ['sparsegpt'] }], { stats }) })).rejects.toThrow(
      /Gram matrix .* of fc.weight would take 2.3 GB in one piece/,
    );
  });

  test('is never allocated', () => {
    expect(() => zeros64(16_384, 16_384)).toThrow(/over the 2 GiB/);
  });

  test('can be read by rows if it is stored transposed', async () => {
    const model = await models.get(architecture('gpt2'));
    const { name } = model.tensors.find(({ transposed }) => transposed);
    expect(model.readMatrix(name, 3, 8)).toEqual(rowsOf(model.readMatrix(name), 3, 8));
  });
});
