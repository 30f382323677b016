import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';

test('a call with wrong sizes or indices throws, and writes nothing outside its arrays', () => {
  const { status, stdout, stderr } = spawnSync(process.execPath, [join(__dirname, 'wrong-calls.mjs')], {
    encoding: 'utf8',
  });
  expect(status, stderr.slice(-1000)).toBe(0);
  const kernels = Object.values(JSON.parse(stdout)).filter(({ takesArrays }) => takesArrays);
  expect(kernels.length).toBeGreaterThan(100);
  // Else the arguments would only have been of the wrong types.
  expect(kernels.filter(({ returned }) => returned > 0).length).toBeGreaterThan(0.8 * kernels.length);
  expect(kernels.filter(({ thrown }) => thrown > 0).length).toBeGreaterThan(0.9 * kernels.length);
});
