import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { removeLeftovers, unfinishedEnding } from '../../src/base/leftovers';
import { Cache, keyOf } from '../../src/engine/cache';
import { solverHandlers } from '../../src/engine/solver-requests';
import { viewHandlers } from '../../src/engine/views/requests';
import { decode, encode } from '../../src/formats/storage-types';
import { compactInto, expandInto, PACKED_RUN_BYTES } from '../../src/linalg/compact';
import { lostEntryOf } from '../../src/protocol/cache';
import { CONTROL } from '../../src/protocol/rpc';
import { commandLine } from '../support/cli';
import { recipeOf, SAMPLE_MODEL, SAMPLE_TEXT, testEngine } from '../support/engine';
import { gaussian } from '../support/layers';
import { scratchFolder } from '../support/needs';

const folder = scratchFolder();
const { ask, cache, models } = testEngine(join(folder, 'cache'));
const calibration = { path: SAMPLE_TEXT, samples: 2, length: 128 };
const bytesOf = ({ buffer, byteOffset, byteLength }) => Buffer.from(buffer, byteOffset, byteLength);
const sizeOf = (key) => statSync(join(cache.folder, key)).size;

function damage(key, share = 0.5, { folder } = cache) {
  const bytes = readFileSync(join(folder, key));
  bytes[Math.floor(share * bytes.length)] ^= 1;
  writeFileSync(join(folder, key), bytes);
}

describe('packing', () => {
  const packed = new Uint8Array(PACKED_RUN_BYTES);
  function roundTrip(run) {
    const [used, back] = [compactInto(packed, run), run.map(() => 7)];
    expandInto(back, packed.subarray(0, used));
    expect(bytesOf(back).equals(bytesOf(run))).toBe(true);
    return used;
  }
  const rounded = (dtype, values) => decode(dtype, encode(dtype, values));

  test('keeps every bit of floats, in the size that plain counting gives', () => {
    const word = fc.oneof(
      fc.nat(2 ** 31 - 1).map((bits) => 2 * bits + 1),
      fc.constantFrom(0, 0, 0x80000000),
    );
    fc.assert(
      fc.property(
        fc.array(word, { maxLength: 70, size: 'max' }),
        fc.constantFrom('F32', 'F16', 'BF16'),
        (words, dtype) => {
          const values = rounded(dtype, new Float32Array(Uint32Array.from(words).buffer));
          const zeros = values.filter((value) => Object.is(value, 0)).length;
          const [marks, kept] =
            zeros > values.length / 8 ? [Math.ceil(values.length / 8), values.length - zeros] : [0, values.length];
          const narrow = ['F16', 'BF16'].some((type) => bytesOf(rounded(type, values)).equals(bytesOf(values)));
          const used = roundTrip(values);
          if (values.every(Number.isFinite)) expect(used).toBe(1 + marks + kept * (narrow ? 2 : 4));
        },
      ),
      { numRuns: 300 },
    );
  });

  test('takes two bytes for every finite float16 value', () => {
    const halves = Uint16Array.from({ length: 65536 }, (_, bits) => bits).filter((bits) => (bits & 0x7c00) !== 0x7c00);
    expect(roundTrip(decode('F16', bytesOf(halves)))).toBe(1 + 2 * halves.length);
  });

  test('keeps bytes, in as few bits as the largest needs', () => {
    fc.assert(
      fc.property(fc.uint8Array({ maxLength: 70, size: 'max' }), fc.constantFrom(1, 2, 4, 8), (drawn, bits) => {
        const values = Uint8Array.of(2 ** bits - 1, ...drawn.map((value) => value % 2 ** bits));
        expect(roundTrip(values)).toBe(1 + Math.ceil((values.length * bits) / 8));
      }),
      { numRuns: 200 },
    );
  });
});

describe('an entry', () => {
  const key = keyOf('entry');

  test('gives back arrays of every type and of several runs', () => {
    const { data } = gaussian(300, 1000, 1);
    const value = {
      data,
      view: data.subarray(3, 9),
      more: [new Float64Array([0.1]), new Int32Array([-1]), new Uint8Array(0)],
      map: new Map([['a', Number.NaN]]),
    };
    cache.put(key, value);
    const back = cache.get(key);
    expect(bytesOf(back.data).equals(bytesOf(data))).toBe(true);
    expect({ ...back, data: 0 }).toEqual({ ...value, data: 0 });
  });

  test('is dropped if any byte changes, if it is cut short, or if it is under another key', () => {
    const put = () => cache.put(key, { text: 'x', data: gaussian(2, 3, 1).data });
    put();
    const whole = readFileSync(join(cache.folder, key));
    for (let at = 0; at < whole.length; at++) {
      for (const bytes of [whole.subarray(0, at), whole.map((byte, index) => (index === at ? byte ^ 0x80 : byte))]) {
        writeFileSync(join(cache.folder, key), bytes);
        expect([cache.get(key), cache.has(key)]).toEqual([undefined, false]);
      }
    }
    put();
    copyFileSync(join(cache.folder, key), join(cache.folder, keyOf('another')));
    expect(cache.get(keyOf('another'))).toBeUndefined();
  });

  test.each([
    ['magnitude', { pattern: '2:4' }, 18.2],
    ['rtn', { bits: 4 }, 4.5],
  ])('of %s %o takes under %d bits a weight', async (method, setting, bits) => {
    const step = { methods: [method], layers: ['model.layers.0.mlp.up_proj.weight'], ...setting };
    const { layers } = await ask('apply', { recipe: recipeOf(SAMPLE_MODEL, [step]) });
    expect((8 * sizeOf(layers[0].result)) / (256 * 128)).toBeLessThan(bits);
  });
});

describe('a damaged entry is computed again', () => {
  const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['wanda'] }], calibration);

  test('when an export meets several', async () => {
    const exported = async (name) => {
      await ask('export', { recipe, target: { path: join(folder, name) } });
      return readFileSync(join(folder, name, 'model.safetensors'));
    };
    const first = await exported('first');
    const { layers } = await ask('apply', { recipe });
    for (const at of [2, 11, 27]) damage(layers[at].result);
    expect((await exported('second')).equals(first)).toBe(true);
  });

  test('when a later step builds on it', async () => {
    const { layers } = await ask('apply', { recipe });
    damage(layers[9].result);
    const steps = [...recipe.steps, { methods: ['rtn'], layers: [layers[9].name] }];
    expect((await ask('apply', { recipe: { ...recipe, steps } })).layers[9]).toMatchObject({
      method: 'wanda,rtn',
      sparsity: 0.5,
    });
  });

  test.each([
    ['mask', 'result'],
    ['obs', 'statistics'],
  ])('when the view of %s misses the %s', async (field, part) => {
    const { name, result, statistics } = (await ask('apply', { recipe })).layers[20];
    const source = { model: SAMPLE_MODEL, tensor: name, result, statistics, field };
    const survey = () => viewHandlers(models, cache).survey({ source });
    const before = await survey();
    damage(source[part]);
    const handle = lostEntryOf((await survey().catch((error) => error)).message);
    expect(handle).toBe(source[part]);
    await ask('restore', { recipe, handle });
    expect(await survey()).toEqual(before);
  });
});

describe('the limit', () => {
  test('holds through successive runs, which keep the diagonals of their statistics alone', async () => {
    const small = new Cache(join(folder, 'limited'), 2e6);
    const { apply } = solverHandlers(models, small);
    for (const sparsity of [0.5, 0.6, 0.7]) {
      const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['wanda'], sparsity }], calibration);
      const { layers } = await apply({ recipe }, { control: () => CONTROL.run, emit() {} });
      expect(small.size().bytes).toBeLessThan(2.1e6);
      expect(layers.map(({ result, statistics }) => [small.has(result), small.has(statistics)])).toEqual(
        layers.map(() => [true, false]),
      );
      small.trim();
      const layer = { model: SAMPLE_MODEL, tensor: layers[0].name, statistics: layers[0].statistics };
      expect(await viewHandlers(models, small).inputNorms({ layer })).toHaveLength(256);
    }
  });

  test('`cache` shows, shrinks and clears, and leaves other files', () => {
    const home = join(folder, 'command');
    const own = new Cache(join(home, 'cache'));
    for (const seed of [1, 2, 3]) own.put(keyOf(seed), gaussian(10, 25, seed));
    writeFileSync(join(own.folder, 'notes.txt'), 'mine');
    const { json, run } = commandLine(home);
    expect(json('cache', '--cache-limit', '2.5kB')).toMatchObject({ folder: own.folder, entries: 2, limitBytes: 2500 });
    expect(run('cache', '--clear').stdout).toMatch(
      /^Removed 2\.\d+ kB\. .* holds 0 B in 0 entries; its limit is 10 GB\./,
    );
    expect(readdirSync(own.folder)).toEqual(['notes.txt']);
  });
});

test("only a dead process's unfinished files are removed", () => {
  const place = join(folder, 'leftovers');
  mkdirSync(place);
  const ending = unfinishedEnding();
  const ofPid = (pid) => ending.replace(`-${process.pid}-`, `-${pid}-`);
  const elsewhere = ending.replace(/sparselens-\w+/, 'sparselens-00000000');
  const kept = [`live${ending}`, `remote${elsewhere}`, 'download.part'];
  const removed = [`dead${ofPid(spawnSync(process.execPath, ['--version']).pid)}`, `silent${elsewhere}`];
  for (const name of [...kept, ...removed]) writeFileSync(join(place, name), '');
  for (const name of [removed[1], kept[0], kept[2]]) utimesSync(join(place, name), 1000, 1000);
  removeLeftovers(place);
  expect(readdirSync(place).sort()).toEqual(kept.sort());
});
