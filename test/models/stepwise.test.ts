// The other ways through a transformer against the plain one: tap by tap, on ONNX Runtime, and token by token.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { chooseProvider, runsOnCpu } from '../../src/graph/provider';
import { copyOf, stackRows } from '../../src/linalg/matrix';
import { root } from '../support/needs';
import { forward, OUTPUT_TOLERANCE, readExpected, relativeError, withModel } from '../support/networks';

const golden = join(root, 'test', 'fixtures', 'architectures');

describe.each(readdirSync(golden))('%s', (name) => {
  const { batch, output } = readExpected(join(golden, name));
  const using = (check) => () => withModel(join(golden, name, 'model.safetensors'), check);

  test(
    'goes on from each tap without the weights before it',
    using(async (model) => {
      const network = model.network();
      const entering = await network.embed(batch, model.readMatrix);
      const { taps } = network.blocks[0];
      const request = { taps: taps.map(({ id }) => id), residuals: true, advance: true };
      const whole = await network.runBlock(0, entering, model.readMatrix, request);
      const read = [];
      const weights = (tensor) => read.push(tensor) && model.readMatrix(tensor);
      let state = entering;
      for (const { id, feedsResidual } of taps) {
        const step = { taps: [id], residuals: true, advance: false, rough: true };
        const { tapped, underway } = await network.runBlock(0, state, weights, step);
        const [ours, expected] = [tapped.get(id), whole.tapped.get(id)];
        expect(relativeError(ours.inputs[0].data, expected.inputs[0].data)).toBeLessThan(OUTPUT_TOLERANCE);
        if (feedsResidual)
          expect(relativeError(ours.residual.data, expected.residual.data)).toBeLessThan(OUTPUT_TOLERANCE);
        state = underway;
      }
      const last = await network.runBlock(0, state, weights, { taps: [], advance: true, rough: true });
      expect(relativeError(last.state.stream.data, whole.state.stream.data)).toBeLessThan(OUTPUT_TOLERANCE);
      const layers = taps.flatMap((tap) => tap.layers);
      expect(read.filter((tensor) => layers.includes(tensor)).sort()).toEqual(layers.toSorted());
    }),
  );

  test(
    'writes over nothing that a caller still holds',
    using(async (model) => {
      const network = model.network();
      const request = { taps: network.blocks[0].taps.map(({ id }) => id), residuals: true, advance: true };
      const entering = await network.embed(batch, model.readMatrix);
      const released = await network.runBlock(0, entering, model.readMatrix, request);
      const held = await network.runBlock(0, released.state, model.readMatrix, request);
      const kept = () => [entering, released.state, held.state, held.tapped, held.underway];
      const before = structuredClone(kept());
      released.release();
      (await network.runBlock(0, held.state, model.readMatrix, request)).release();
      await network.runBlock(0, held.underway, model.readMatrix, request);
      expect(kept()).toEqual(before);
    }),
  );

  test(
    'gives the same block on ONNX Runtime, as for another provider',
    using(async (model) => {
      const network = model.network();
      const entering = await network.embed(batch, model.readMatrix);
      const run = () => network.runBlock(0, entering, model.readMatrix, { taps: ['down'], advance: true });
      const expected = await run();
      chooseProvider('absent');
      const { state, tapped } = await run();
      // Only a session notices that the provider is absent.
      expect(runsOnCpu()).toBe(true);
      expect(relativeError(state.stream.data, expected.state.stream.data)).toBeLessThan(OUTPUT_TOLERANCE);
      const [ours, plain] = [tapped, expected.tapped].map((taps) => taps.get('down').inputs[0].data);
      expect(relativeError(ours, plain)).toBeLessThan(OUTPUT_TOLERANCE);
    }),
  );

  test(
    'decodes token by token to the same logits, if it is a language model',
    using(async (model) => {
      const { task, decoder } = model.network();
      expect(decoder !== undefined).toBe(task === 'language');
      if (!decoder) return;
      const [samples, length] = [2, Math.min(40, model.network().input.context)];
      const ids = Int32Array.from({ length: samples * length }, (_, k) => (7 * k + 3) % output.dims.at(-1));
      const slices = [];
      const fed = { input_ids: { type: 'int32', dims: [samples, length], data: ids } };
      for await (const slice of (await forward(model, fed)).slices) slices.push(copyOf(slice));
      const expected = stackRows(slices);
      const next = decoder(samples, length, model.readMatrix);
      const logits = new Float32Array(expected.data.length);
      for (let position = 0; position < length; position++) {
        const state = await next(Int32Array.of(ids[position], ids[length + position]));
        for await (const { data, cols } of model.network().output(state, model.readMatrix)) {
          logits.set(data.subarray(0, cols), position * cols);
          logits.set(data.subarray(cols), (length + position) * cols);
        }
      }
      expect(relativeError(logits, expected.data)).toBeLessThan(OUTPUT_TOLERANCE);
    }),
  );
});
