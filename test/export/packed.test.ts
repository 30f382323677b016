import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { loadTokenizer } from '../../src/data/tokenizer';
import { diffModels } from '../../src/engine/diff';
import { packBits, unpackBitsInto } from '../../src/linalg/bits';
import { denseOf } from '../../src/methods/result';
import { bitsPerWeight } from '../../src/methods/storage';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { withModel } from '../support/networks';
import { random, runNetwork, weight, writeModel } from '../support/onnx';
import {
  blocks,
  channels,
  exportAs,
  grid,
  lowRank,
  nOfM,
  resultsFor,
  scatteredGroups,
  sparse,
  weightsWith,
  wrapped,
} from '../support/structures';

const folder = scratchFolder();
const out = join(folder, 'packed.safetensors');
const fixture = (name) => join(root, 'test/fixtures', name);

function expectSame(a, b) {
  return withModel(a, (first) =>
    withModel(b, (second) => {
      const { tensors } = diffModels(first, second, silentMonitor);
      expect(tensors.length).toBeGreaterThan(0);
      expect(tensors.filter(({ status }) => status !== 'same')).toEqual([]);
    }),
  );
}

it('packs fields of any width, lowest bit first', () =>
  fc.assert(
    fc.property(fc.nat(31), fc.array(fc.nat(), { maxLength: 40 }), (width, numbers) => {
      const fields = Int32Array.from(numbers, (number) => number % 2 ** width);
      const bytes = packBits(fields, width);
      const asNumber = (digits, base) =>
        [...digits].reduceRight((sum, digit) => (sum << BigInt(base)) + BigInt(digit), 0n);
      expect(asNumber(bytes, 8)).toBe(asNumber(fields, width));
      expect(unpackBitsInto(new Int32Array(fields.length), bytes, width)).toEqual(fields);
    }),
  ));

describe('a packed layer has its values, and the size that is reported', () => {
  const source = writeModel(
    join(folder, 'model.onnx'),
    [null, 64],
    [weight('w', [64, 48]), weight('v', [48, 8])],
    ['a = MatMul x w', 'y = MatMul a v'],
  );
  it.each([
    ['half sparse', [sparse(50)]],
    ['very sparse', [sparse(97)]],
    ['empty', [sparse(100)]],
    ['2:4', [nOfM(2, 4)]],
    ['1:16', [nOfM(1, 16)]],
    ['blocks', [blocks(4, 50)]],
    ['few blocks', [blocks(4, 97)]],
    ['channels', [channels(4)]],
    ['3 bits, sparse', [grid(3, 24), sparse(40)]],
    ['offsets, sparse', [grid(4, 32, 'offset'), nOfM(2, 4)]],
    ['activation order', [grid(5, 8, 'symmetric', 5), scatteredGroups]],
    ['wrappers', [nOfM(2, 4), wrapped(8, 16)]],
    ['low rank', [grid(2, 16), lowRank(4)]],
    ['quantized factors', [sparse(50), lowRank(4, 4)]],
  ])('%s', (_, steps) =>
    withModel(source, async (model) => {
      const results = resultsFor(model, { w: steps });
      await exportAs('packed', model, results, out);
      await withModel(out, async (packed) => {
        expect(packed.readMatrix('w')).toEqual(denseOf(results.get('w')));
        const { parts } = packed.checkpoint.packedLayers.get('w');
        const padding =
          parts.reduce((sum, { bytes }) => sum + bytes, 0) - (bitsPerWeight(results.get('w'), 32) * 64 * 48) / 8;
        // Each part is filled up to a whole byte.
        expect(padding).toBeGreaterThan(-1e-6);
        expect(padding).toBeLessThan(parts.length);
      });
    }),
  );

  it('in an ONNX model that then runs and exports', () =>
    withModel(source, async (model) => {
      const results = resultsFor(model, { w: [sparse(50)] });
      const [direct, again] = [join(folder, 'direct.onnx'), join(folder, 'again.onnx')];
      await exportAs('packed', model, results, out);
      await exportAs('onnx', model, results, direct);
      await withModel(out, async (packed) => {
        const batch = { x: random([3, 64]) };
        expect(await runNetwork(packed, batch)).toEqual(await runNetwork(model, batch, weightsWith(model, results)));
        await exportAs('onnx', packed, new Map(), again);
      });
      expect(readFileSync(again).equals(readFileSync(direct))).toBe(true);
    }));
});

describe('version 1', () => {
  const first = fixture('packed/version-1.safetensors');
  const changed = (from, to) => {
    writeFileSync(out, readFileSync(first, 'latin1').replace(from, to), 'latin1');
    return out;
  };

  it('still opens with its values', () => expectSame(first, fixture('packed/version-1-dense.safetensors')));

  it('keeps its layers packed when it is packed again, and removes its temporary folder', async () => {
    const carried = await withModel(first, async (model) => {
      await exportAs(undefined, model, resultsFor(model, { factors: [] }), out);
      expect(model.architecture).toBe('example');
      return model.checkpoint.folder;
    });
    expect(existsSync(carried)).toBe(false);
    await expectSame(out, first);
    await withModel(out, ({ checkpoint }) => expect(checkpoint.packedLayers.get('groups').layer.grid.bits).toBe(3));
  });

  it('names the cause for a later version, and for a layer whose parts do not fit', async () => {
    await expect(withModel(changed('packed":"1"', 'packed":"2"'), () => {})).rejects.toThrow(/version 2.*Update it/);
    await withModel(changed('kept\\": 6}', 'kept\\": 8}'), ({ problems }) =>
      expect(problems).toEqual([expect.stringMatching(/^indices cannot be read/)]),
    );
  });
});

it('packs a PyTorch file whose tensors share storages', async () => {
  const source = fixture('pytorch/training.ckpt');
  await withModel(source, (model) =>
    exportAs('packed', model, resultsFor(model, { 'tied.weight': [], 'brain.weight': [] }), out),
  );
  await expectSame(out, source);
});

describeShared('a packed language model', () => {
  const gguf = shared('data/models/stories260K/stories260K.gguf');
  const input_ids = { type: 'int64', dims: [1, 4], data: BigInt64Array.of(1n, 403n, 407n, 261n) };
  const behaviour = (path) =>
    withModel(path, async (model) => [
      loadTokenizer(model.checkpoint).encode('Once upon a time'),
      (await runNetwork(model, { input_ids })).output,
    ]);

  it.each([
    ['gguf', 'blk.0.attn_q.weight'],
    ['safetensors', 'model.layers.0.self_attn.q_proj.weight'],
  ])('from %s tokenizes, runs and exports as its dense export does', async (format, layer) => {
    const [source, direct, again] = ['source', 'direct', 'again'].map((name) => join(folder, `${name}-${format}`));
    await withModel(gguf, (model) => exportAs(format, model, new Map(), source));
    await withModel(source, async (model) => {
      const results = resultsFor(model, { [layer]: [grid(4, 32), nOfM(2, 4)] });
      await exportAs('packed', model, results, out);
      await exportAs(format, model, results, direct);
    });
    await withModel(out, (packed) => exportAs(format, packed, new Map(), again));
    const expected = await behaviour(direct);
    expect(await behaviour(out)).toEqual(expected);
    expect(await behaviour(again)).toEqual(expected);
  });
});
