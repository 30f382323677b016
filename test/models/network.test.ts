import { join } from 'node:path';
import { expect, test } from 'vitest';
import { multiply } from '../../src/linalg/dense';
import { addScaledInPlace } from '../../src/linalg/elementwise';
import { zeros } from '../../src/linalg/matrix';
import { root } from '../support/needs';
import { readExpected, relativeError, withModel } from '../support/networks';

const tokens = (...ids) => ({
  input_ids: { type: 'int64', dims: [1, ids.length], data: BigInt64Array.from(ids, BigInt) },
});

/** Gives `use` a golden model and the state that enters its first block. */
function entered(name, use) {
  const folder = join(root, 'test', 'fixtures', 'architectures', name);
  return withModel(folder, async (model) => {
    const network = model.network();
    return use({ model, network, state: await network.embed(readExpected(folder).batch, model.readMatrix) });
  });
}

test('a request reads only the weights that it needs', () =>
  entered('llama', async ({ model, network, state }) => {
    async function modulesRead(taps) {
      const read = [];
      const weights = (name) => read.push(name.split('.').at(-2)) && model.readMatrix(name);
      const output = await network.runBlock(1, state, weights, { taps, advance: false });
      expect([output.state, [...output.tapped.keys()]]).toEqual([undefined, taps]);
      return read;
    }
    expect(await modulesRead([])).toEqual([]);
    expect(await modulesRead(['qkv'])).toEqual(['input_layernorm']);
    expect(await modulesRead(['o'])).toEqual(['input_layernorm', 'q_proj', 'k_proj', 'v_proj']);
  }));

test("a tap's residual is the stream that its layer adds to", () =>
  entered('llama', async ({ model, network, state }) => {
    const request = { taps: ['o', 'down'], residuals: true, advance: true };
    const { tapped, state: next } = await network.runBlock(0, state, model.readMatrix, request);
    const sum = (id, layer) => {
      const weight = model.readMatrix(`model.layers.0.${layer}.weight`);
      return addScaledInPlace(multiply(tapped.get(id).inputs[0], weight, { transposeB: true }), tapped.get(id).residual)
        .data;
    };
    expect(relativeError(sum('o', 'self_attn.o_proj'), tapped.get('down').residual.data)).toBeLessThan(1e-5);
    expect(relativeError(sum('down', 'mlp.down_proj'), next.stream.data)).toBeLessThan(1e-5);
  }));

test.each([
  ['llama', ['o', 'down']],
  ['gemma3', []],
])('the taps of %s that feed the residual stream are %j', (name, expected) =>
  entered(name, ({ network }) => {
    expect(network.blocks[0].taps.filter((tap) => tap.feedsResidual).map(({ id }) => id)).toEqual(expected);
  }),
);

test('a block runs with the weights that it is given, and leaves its state alone', () =>
  entered('llama', async ({ model, network, state }) => {
    const before = state.stream.data.slice();
    const silenced = (name) => {
      const { role, rows, cols } = model.tensor(name);
      return role === 'o' || role === 'down' ? zeros(rows, cols) : model.readMatrix(name);
    };
    const run = async (weights) =>
      (await network.runBlock(0, state, weights, { taps: [], advance: true })).state.stream.data;
    expect(relativeError(await run(model.readMatrix), before)).toBeGreaterThan(0.1);
    expect(relativeError(await run(silenced), before)).toBe(0);
    expect(state.stream.data).toEqual(before);
  }));

test.each([
  ['llama', tokens(1, 19), "Token 19 is outside the model's vocabulary of 19"],
  ['gpt2', tokens(...Array(21).fill(1)), '20 positions, too few for windows of 21'],
  ['vit', { pixel_values: { type: 'float32', dims: [1, 1, 2, 2], data: new Float32Array(4) } }, 'images of 2 × 9 × 12'],
])('%s refuses input that does not fit it', (name, batch, cause) =>
  entered(name, ({ model, network }) => expect(network.embed(batch, model.readMatrix)).rejects.toThrow(cause)),
);
