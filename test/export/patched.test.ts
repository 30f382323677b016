import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { expect, it } from 'vitest';
import { root, scratchFolder } from '../support/needs';
import { withModel } from '../support/networks';
import { exportAs, PATCHED_LAYERS, resultsFor, sparse, weightsWith } from '../support/structures';

const folder = scratchFolder();
const fixture = (name) => join(root, 'test/fixtures', name);

it.each(Object.entries(PATCHED_LAYERS))('%s keeps its format, its other tensors and right checksums', (file, layers) =>
  withModel(fixture(file), async (model) => {
    const out = join(folder, file.replace('/', '-'));
    const results = resultsFor(model, Object.fromEntries(layers.map((name) => [name, [sparse(50)]])));
    await exportAs(undefined, model, results, out);
    await withModel(out, ({ checkpoint, tensors, readMatrix }) => {
      expect([checkpoint.format, tensors.length]).toEqual([model.checkpoint.format, model.tensors.length]);
      for (const [index, { name }] of model.tensors.entries()) {
        expect(readMatrix(tensors[index].name), name).toEqual(weightsWith(model, results)(name));
      }
      for (const entry of checkpoint.viewFiles.flatMap(({ entries }) => entries)) {
        const bytes = readFileSync(entry.file.path);
        const sum = crc32(entry.read(0, entry.size));
        expect(entry.crcOffsets.map((offset) => bytes.readUInt32LE(offset))).toEqual([sum, sum]);
      }
    });
    if (file.endsWith('sharded')) expect(readdirSync(out)).toEqual(readdirSync(fixture(file)));
  }),
);

it('refuses to change a tensor that another shares', () =>
  withModel(fixture('pytorch/training.ckpt'), (model) =>
    expect(
      exportAs(undefined, model, resultsFor(model, { 'tied.weight': [sparse(50)] }), join(folder, 'tied.pt')),
    ).rejects.toThrow(/tied.weight shares its storage with twin.weight.*safetensors/),
  ));
