import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { zipSync } from 'fflate';
import { describe, expect, it } from 'vitest';
import { readArrays } from '../../src/formats/numpy/arrays';
import { openCheckpoint } from '../../src/formats/open';
import { root, scratchFolder } from '../support/needs';

const folder = scratchFolder();
const fixture = (name) => join(root, 'test/fixtures', name);
const counting = (length) => Float32Array.from({ length }, (_, index) => index);

function written(name, bytes) {
  writeFileSync(join(folder, name), bytes);
  return join(folder, name);
}

const pickled = (text) => written('made.pt', zipSync({ 'made/data.pkl': Buffer.from(text, 'latin1') }));

/** Every array of the fixtures counts up from 0. */
async function expectCounting(file, count) {
  const checkpoint = await openCheckpoint(fixture(file));
  const readable = checkpoint.tensors.filter((tensor) => tensor.decodable);
  expect(readable).toHaveLength(count);
  for (const { name, shape } of readable) {
    const all = counting(shape.reduce((a, b) => a * b));
    expect(checkpoint.readFloats(name), name).toEqual(all);
    const row = all.length / shape[0];
    expect(checkpoint.readFloats(name, 1, 2), name).toEqual(all.slice(row, 2 * row));
  }
  checkpoint.close();
  return checkpoint;
}

describe('PyTorch files', () => {
  it.each(['training.ckpt', 'legacy.pth'])('%s: strides, shared storages and nesting', async (file) => {
    const { tensors, problems } = await expectCounting(`pytorch/${file}`, 13);
    expect(problems).toEqual([]);
    expect(tensors[2]).toMatchObject({ name: 'brain.weight', dtype: 'BF16', shape: [4, 4], bytes: 32, real: true });
    expect(tensors.slice(-2).map(({ name, real }) => [name, real])).toEqual([
      ['steps', false],
      ['optimizer.state.0', true],
    ]);
  });

  it('names the tensors of a pickled module as its state dict does', async () => {
    const { tensors } = await expectCounting('pytorch/module.pt', 2);
    expect(tensors.map(({ name }) => name)).toEqual(['model.0.weight', 'model.0.bias']);
  });

  it('opens a Hugging Face folder of shards', async () => {
    const { config, files } = await expectCounting('pytorch/sharded', 2);
    expect([config, files.length]).toEqual([{ model_type: 'example' }, 2]);
  });

  it('runs nothing, and says which tensors it leaves out', async () => {
    const { problems } = await expectCounting('pytorch/odd.pt', 1);
    expect(problems).toEqual([expect.stringMatching(/^sparse is not listed/)]);
    expect(existsSync('pickle-ran')).toBe(false);
  });

  it('keeps what comes before the cut in a legacy file', async () => {
    const checkpoint = await openCheckpoint(
      written('cut.pth', readFileSync(fixture('pytorch/legacy.pth')).subarray(0, -4)),
    );
    expect(checkpoint.problems).toEqual([expect.stringContaining('is truncated')]);
    expect(checkpoint.tensors.filter((tensor) => tensor.decodable).length).toBeGreaterThan(10);
    checkpoint.close();
  });

  it.each([
    ['a list that holds itself', ']q\x00h\x00a.'],
    ['a tree that doubles 60 times', `N${'2\x86'.repeat(60)}.`],
  ])('survives %s', async (_, text) => {
    const checkpoint = await openCheckpoint(pickled(text));
    expect(checkpoint.problems).toEqual([expect.stringContaining('holds no tensors')]);
    checkpoint.close();
  });

  it.each([
    ['deep nesting', `N${'\x85'.repeat(5000)}.`, /levels of nesting/],
    ['a tensor that doubles 60 times', `ctorch._utils\n_rebuild\n)R${'2\x86'.repeat(60)}.`, /more than 200000 tensors/],
    ['open lists without end', '('.repeat(5000), /nested more than/],
    ['a string longer than the file', 'X\xff\xff\xff\x7f', /ends early/],
    ['an empty stack', 'R.', /empty stack/],
  ])('refuses %s', async (_, text, message) => {
    await expect(openCheckpoint(pickled(text))).rejects.toThrow(message);
  });

  it('names the cause for a cut archive and for other data', async () => {
    const cut = written('cut.pt', readFileSync(fixture('pytorch/training.ckpt')).subarray(0, 3000));
    await expect(openCheckpoint(cut)).rejects.toThrow(/truncated or damaged zip/);
    await expect(openCheckpoint(written('raw.bin', 'some bytes'))).rejects.toThrow(/not a PyTorch file/);
  });
});

describe('NumPy files', () => {
  it('reads every type in both byte orders, and lists the rest', async () => {
    const { problems } = await expectCounting('numpy/types.npz', 22);
    expect(problems).toEqual([expect.stringMatching(/^text cannot/), expect.stringMatching(/^objects cannot/)]);
  });

  it.each([
    ['fortran.npy', 1],
    ['zip64.npz', 2],
    ['deflated.npz', 3],
  ])('reads %s', (file, count) => expectCounting(`numpy/${file}`, count));

  it('gives arrays as tensors of their own type', () => {
    const arrays = readArrays(fixture('numpy/types.npz'));
    expect(arrays.size).toBe(22);
    expect(arrays.get('big_i8')).toMatchObject({ type: 'int64', dims: [2, 3, 4] });
    for (const [name, { type, data }] of arrays) {
      if (type !== 'float16') expect(Float32Array.from(data, Number), name).toEqual(counting(24));
    }
  });

  it('notices a damaged deflated array, and a cut one', () => {
    const bytes = readFileSync(fixture('numpy/deflated.npz'));
    bytes[3000] ^= 1;
    expect(() => readArrays(written('damaged.npz', bytes))).toThrow(/long.npy (fails its checksum|does not unpack)/);
    const cut = written('cut.npy', readFileSync(fixture('numpy/fortran.npy')).subarray(0, -1));
    expect(() => readArrays(cut)).toThrow(/is truncated/);
  });
});
