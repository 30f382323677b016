// The checksums come from each format's own library, through scripts/fixtures/shared_checksums.py.
import { createHash } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { expect, it } from 'vitest';
import checksums from '../fixtures/shared-checksums.json';
import { describeShared, shared } from '../support/needs';
import { withModel } from '../support/networks';

describeShared('every checkpoint of the shared data', () => {
  it('has a checksum', () => {
    const files = readdirSync(shared('data'), { recursive: true }).map((file) => file.replaceAll('\\', '/'));
    const checkpoints = files.filter((file) => /\.(safetensors|gguf|onnx|pt|pth|th|npy|npz)$/.test(file));
    expect(checkpoints.sort()).toEqual(Object.keys(checksums).sort());
  });

  it.each(Object.entries(checksums))('%s has the right names, shapes and values', (file, expected) =>
    withModel(shared('data', file), ({ checkpoint, problems }) => {
      const digest = createHash('sha256');
      for (const { name, shape } of checkpoint.tensors.toSorted((a, b) => (a.name < b.name ? -1 : 1))) {
        digest.update(`${name} ${shape}`).update(checkpoint.readFloats(name));
      }
      expect({ problems, tensors: checkpoint.tensors.length, sha256: digest.digest('hex') }).toEqual({
        problems: [],
        ...expected,
      });
    }),
  );
});
