// A tensor of more than 2 GiB as float32. It takes 1.1 GB of disk and too long for CI.
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { viewHandlers } from '../../src/engine/views/requests';
import { recipeOf, testEngine } from '../support/engine';
import { hollowCheckpoint } from '../support/hollow';
import { scratchFolder } from '../support/needs';

const folder = scratchFolder();
const { ask, cache, models } = testEngine(join(folder, 'cache'));
const [rows, cols] = [33_000, 16_384];
const shapes = { 'huge.weight': [rows, cols], 'small.weight': [8, 8] };
const path = hollowCheckpoint(join(folder, 'a.safetensors'), shapes, [rows * cols - 1]);
afterAll(() => expect(1024 * process.resourceUsage().maxRSS).toBeLessThan(1e9));

test('is drawn', async () => {
  const source = { model: path, tensor: 'huge.weight', field: 'dense' };
  expect((await viewHandlers(models, cache).survey({ source })).peaks).toEqual([{ row: rows - 1, col: cols - 1 }]);
});

test('is copied by an export, and compared', async () => {
  const target = { path: join(folder, 'b.safetensors') };
  await ask('export', { recipe: recipeOf(path, [{ methods: ['magnitude'], layers: ['small.weight'] }]), target });
  const { tensors } = await ask('diff', { a: target.path, b: hollowCheckpoint(join(folder, 'c.safetensors'), shapes) });
  expect(tensors[0]).toMatchObject({ name: 'huge.weight', status: 'changed', changed: 1 });
});
