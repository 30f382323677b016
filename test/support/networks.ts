// Runs networks, and checks them against what test/peers/architectures.py recorded from Transformers.
import { copyFileSync, existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { openModel } from '../../src/models/open';

/** Of the largest expected value. */
export const OUTPUT_TOLERANCE = 1e-4;

export async function withModel(path, use) {
  const model = await openModel(path);
  try {
    return await use(model);
  } finally {
    await model.close();
  }
}

/** The output's slices, and for each layer, in order, the sum of squares of its input. */
export async function forward(model, batch, { tap = false } = {}) {
  const network = model.network();
  const energies = [];
  let state = await network.embed(batch, model.readMatrix);
  for (const [index, { taps }] of network.blocks.entries()) {
    const asked = tap ? taps : [];
    const output = await network.runBlock(index, state, model.readMatrix, {
      taps: asked.map(({ id }) => id),
      advance: true,
    });
    for (const { id, layers } of asked) {
      const energy = output.tapped.get(id).inputs[0].data.reduce((sum, x) => sum + x * x, 0);
      energies.push(...layers.map(() => energy));
    }
    state = output.state;
  }
  return { slices: network.output(state, model.readMatrix), energies };
}

export function relativeError(actual, expected) {
  expect(actual.length).toBe(expected.length);
  const largest = (values) => values.reduce((most, x) => Math.max(most, Math.abs(x)), 0);
  return largest(Float64Array.from(expected, (x, i) => x - actual[i])) / largest(expected);
}

function unpack({ dims, float32 }) {
  return { type: 'float32', dims, data: new Float32Array(new Uint8Array(Buffer.from(float32, 'base64')).buffer) };
}

export function readExpected(folder) {
  const { input, fed, output, energies } = JSON.parse(readFileSync(join(folder, 'expected.json'), 'utf8'));
  const values = unpack(fed);
  const tensor =
    input === 'input_ids' ? { ...values, type: 'int64', data: BigInt64Array.from(values.data, BigInt) } : values;
  return { batch: { [input]: tensor }, output: unpack(output), energies };
}

/** Checks the output and every layer's input of the model at `path` against the case in `folder`. */
export function expectLikeTransformers(path, folder) {
  const { batch, output, energies } = readExpected(folder);
  return withModel(path, async (model) => {
    const ours = await forward(model, batch, { tap: true });
    const values = [];
    for await (const slice of ours.slices) {
      expect(slice.cols).toBe(output.dims.at(-1));
      values.push(slice.data.slice());
    }
    expect(
      relativeError(
        values.flatMap((data) => [...data]),
        output.data,
      ),
    ).toBeLessThan(OUTPUT_TOLERANCE);
    expect(
      relativeError(
        ours.energies.map((energy, i) => energy / energies[i]),
        energies.map(() => 1),
      ),
    ).toBeLessThan(OUTPUT_TOLERANCE);
    const tapped = model.network().blocks.flatMap(({ taps }) => taps.flatMap(({ layers }) => layers));
    expect(tapped.toSorted()).toEqual(
      model.tensors
        .filter((tensor) => tensor.compressible)
        .map(({ name }) => name)
        .sort(),
    );
  });
}

/** Each way in which a case's model is stored, with a function that gives its path. */
export function formsOf(folder, scratch) {
  const shortened = () => {
    const copy = mkdtempSync(join(scratch, 'short-'));
    copyFileSync(join(folder, 'model.safetensors'), join(copy, 'model.safetensors'));
    copyFileSync(join(folder, 'short-config.json'), join(copy, 'config.json'));
    return copy;
  };
  const files = ['model.safetensors', 'model.gguf', 'pytorch_model.bin'].filter((file) =>
    existsSync(join(folder, file)),
  );
  return [...files.map((file) => [file, () => join(folder, file)]), ['a Transformers 4 config', shortened]];
}
