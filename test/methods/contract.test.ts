// What every layer-wise method owes its callers, checked from its declaration alone.
import { afterEach, describe, expect, it } from 'vitest';
import { z } from 'zod';
import { Cancelled, InputError } from '../../src/base/errors';
import { setThreads } from '../../src/linalg/addon';
import { gramOf, multiply } from '../../src/linalg/dense';
import { addScaledInPlace } from '../../src/linalg/elementwise';
import { diagonalOf } from '../../src/linalg/matrix';
import { costOf, needOf, partsAfter, refusalOf, resolveChain } from '../../src/methods/chain';
import { partsOf } from '../../src/methods/result';
import { layerError } from '../../src/methods/statistics';
import { METHODS as ALL_METHODS } from '../../src/methods/table';
import { checkMask } from '../support/contract';
import { correlatedGram, correlatedInputs, gaussian, nm, solve, toRows, unstructured } from '../support/layers';
import { blockDiagonal, minus, sum, tabulate, times } from '../support/plain';

const METHODS = ALL_METHODS.filter(({ scope }) => scope !== 'model');
/** Set on every method that has the option. */
const FEW = { iterations: 6, lowRankSteps: 3 };
/** Float32 against float64, relative to the error or to the layer's output. */
const [ERROR_ROUNDING, OUTPUT_ROUNDING] = [1e-3, 1e-6];

const where = (a, isZero) => ({
  ...a,
  data: a.data.map((value, index) => (isZero(Math.floor(index / a.cols), index % a.cols) ? 0 : value)),
});
const layerOf = (rows, cols) => ({ weight: gaussian(rows, cols, rows, 0.05), gram: correlatedGram(cols, cols) });
const ORDINARY = layerOf(16, 32);
const withInputs = (inputs) => ({ ...ORDINARY, gram: gramOf(inputs) });
const withZeros = (isZero) => ({ ...ORDINARY, weight: where(ORDINARY.weight, isZero) });

const LAYERS = {
  'an ordinary layer': ORDINARY,
  'one row': layerOf(1, 24),
  'one column': layerOf(5, 1),
  'odd sizes': layerOf(7, 15),
  'a wide layer': layerOf(3, 136),
  'a tall layer': layerOf(70, 8),
  'a singular Gram matrix': withInputs(correlatedInputs(5, 32, 1)),
  'dead inputs': withInputs(where(correlatedInputs(99, 32, 1), (_, j) => j < 4 || j === 9)),
  'no live input': withInputs(where(correlatedInputs(9, 32, 1), () => true)),
  'an all-zero weight': withZeros(() => true),
  'an all-zero row, column and group': withZeros((i, j) => i === 2 || j === 5 || (i === 3 && j >= 8 && j < 16)),
};

const SPARSITIES = [0, 0.5, 0.7, 0.99].map((sparsity) => ({ pattern: unstructured(sparsity) }));
const REQUESTS = {
  unstructured: SPARSITIES,
  structured: SPARSITIES,
  'n:m': [nm(2, 4), nm(1, 4), nm(5, 8), nm(2, 3), nm(3, 5)].map((pattern) => ({ pattern })),
  block: SPARSITIES.map((spec) => ({ ...spec, options: { blockSize: 4 } })),
};

/** The ways to call a method that its patterns and settings declare, each with the layout that is then due. */
function callsOf({ patterns, settings }) {
  return [
    {},
    ...patterns.flatMap((kind) => REQUESTS[kind].map((spec) => ({ ...spec, kind }))),
    ...('bits' in settings ? [{ bits: 2 }, { bits: 8 }] : []),
    ...('groupSize' in settings ? [{ bits: 3, groupSize: 8 }] : []),
    ...('rank' in settings ? [{ rank: 1 }, { rank: 2 }] : []),
  ];
}

/** Every other value of each option that is a choice or a switch. */
function variantsOf({ options }) {
  return Object.entries(z.toJSONSchema(options, { io: 'input' }).properties).flatMap(([key, schema]) =>
    (schema.enum ?? (schema.type === 'boolean' ? [true, false] : []))
      .filter((value) => value !== schema.default)
      .map((value) => ({ options: { [key]: value } })),
  );
}

/** A method that needs an earlier result runs after the first one that makes it. */
function idsFor({ id, requires = [] }) {
  const maker = (part) => METHODS.find((other) => partsAfter(resolveChain({ methods: [other.id] }), []).includes(part));
  return [...requires.map((part) => maker(part).id), id].join(',');
}

function prepare(ids, { weight, gram }, call = {}) {
  const methods = ids.split(',');
  const has = ([key]) => METHODS.some(({ id, options }) => methods.includes(id) && key in options.shape);
  const spec = { ...call, options: { ...Object.fromEntries(Object.entries(FEW).filter(has)), ...call.options } };
  const chain = resolveChain({ methods, ...spec });
  const layer = { rows: weight.rows, cols: weight.cols, inputSize: 1, inputKind: 'neuron' };
  // A method gets no more than it declares that it needs.
  const given = { weights: undefined, norms: where(gram, (i, j) => i !== j), gram }[needOf(chain)];
  const statistics = { samples: 1, tokens: 1, magnitudes: diagonalOf(gram).map(Math.sqrt) };
  const run = (monitor, h = given) => solve(ids, weight, h, spec, { monitor, statistics });
  return { chain, layer, given, run, refusal: refusalOf(chain, layer) };
}

function checkCount({ core: { rows, cols }, mask: { kept, layout }, lowRank }, { pattern, kind }) {
  expect(layout).toMatchObject(kind === 'n:m' ? pattern : { kind });
  if (kind === 'n:m') return;
  const share = (count, fraction = pattern.sparsity) => Math.floor(fraction * count + 1e-9);
  const [removed, size] = [rows * cols - sum(kept), layout.size ?? 1];
  // Counted over the matrix or in each row; factors may be paid for in weights, and one whole input always stays.
  const factors = lowRank ? lowRank.left.cols * (rows + cols) : 0;
  const exact =
    kind === 'structured'
      ? [rows * (cols - size * Math.max(1, share(cols / size, 1 - pattern.sparsity)))]
      : [size * share((rows * cols) / size), rows * size * share(cols / size), share(rows * cols) + factors];
  expect(exact).toContain(removed);
}

function checkGrid(values, { bits, codes, tile, scales, zeroPoints, offsets, columnGroups }) {
  expect(Math.max(0, ...codes)).toBeLessThan(2 ** bits);
  const decoded = tabulate(values.rows, values.cols, (i, j) => {
    const at = Math.floor(i / tile.rows) * scales.cols + (columnGroups?.[j] ?? Math.floor(j / tile.cols));
    const zero = zeroPoints?.[at] ?? (offsets ? 0 : 2 ** (bits - 1));
    return Math.fround(scales.data[at] * (codes[i * values.cols + j] - zero) + (offsets?.[at] ?? 0));
  });
  expect(decoded.flat().filter((value, index) => value !== values.data[index])).toEqual([]);
}

function checkError({ core, wrappers, lowRank, error }, weight, gram) {
  let lost = toRows(core);
  if (wrappers) lost = times(blockDiagonal(wrappers.left), lost, blockDiagonal(wrappers.right));
  lost = minus(toRows(weight), lost);
  if (lowRank?.left.cols) lost = minus(lost, times(toRows(lowRank.left), toRows(lowRank.right)));
  const energy = (a) => sum((gram ? times(a, toRows(gram)) : a).map((row, i) => sum(row.map((x, j) => x * a[i][j]))));
  const total = energy(toRows(weight));
  expect(lost.flat().every(Number.isFinite)).toBe(true);
  // A layer without output must not gain one.
  const expected = total === 0 ? energy(lost) : energy(lost) / total;
  expect(Math.abs(error - expected)).toBeLessThanOrEqual(ERROR_ROUNDING * expected + OUTPUT_ROUNDING);
}

function checkResult(result, { chain, given }, weight) {
  const { core, mask, grid, lowRank, notes, curve } = result;
  expect([core.rows, core.cols]).toEqual([weight.rows, weight.cols]);
  expect(partsOf(result).sort()).toEqual(partsAfter(chain, []).sort());
  if (mask) checkMask(result);
  if (grid) checkGrid(core, grid);
  for (const side of ['left', 'right']) if (lowRank?.[`${side}Grid`]) checkGrid(lowRank[side], lowRank[`${side}Grid`]);
  checkError(result, weight, given);
  expect([...Object.values(notes), ...curve].filter((x) => typeof x !== 'string' && !Number.isFinite(x))).toEqual([]);
}

/** The result of a call that has passed every check, or undefined if it was refused. */
function checked(ids, data, call = {}) {
  const prepared = prepare(ids, data, call);
  if (prepared.refusal) return undefined;
  try {
    const inputs = () => [data.weight, prepared.given].map((a) => a && Buffer.from(a.data.buffer).toString('base64'));
    const [before, shares] = [inputs(), []];
    const result = prepared.run({ progress: (share) => shares.push(share) });
    expect(inputs()).toEqual(before);
    expect(shares.filter((share) => !(share >= 0 && share <= 1))).toEqual([]);
    checkResult(result, prepared, data.weight);
    if (call.kind) checkCount(result, call);
    if (call.bits) expect(result.grid.bits).toBe(call.bits);
    if (call.groupSize) expect(result.grid.scales.cols).toBe(data.weight.cols / call.groupSize);
    if (call.rank) expect(result.lowRank.left.cols).toBeLessThanOrEqual(call.rank);
    const { flops, bytes } = costOf(prepared.chain, prepared.layer);
    expect([flops, bytes].every((x) => x > 0 && x < Infinity)).toBe(true);
    return result;
  } catch (error) {
    throw new Error(`${ids} with ${JSON.stringify(call)}: ${error.message}`, { cause: error });
  }
}

afterEach(() => setThreads());

describe.each(METHODS.map((method) => [method.id, method]))('%s', (_, method) => {
  const ids = idsFor(method);

  it.each(Object.keys(LAYERS))('keeps its declaration on %s', (name) => {
    const { cols } = LAYERS[name].weight;
    for (const call of callsOf(method)) {
      const { of = 1 } = call.pattern ?? method.settings.pattern ?? {};
      const fits = [of, call.groupSize ?? 1, call.options?.blockSize ?? 1].every((size) => cols % size === 0);
      // A group size may belong to one variant alone.
      const variants = [{}, ...(call.groupSize && fits ? variantsOf(method) : [])];
      expect(
        variants.some((variant) => checked(ids, LAYERS[name], { ...call, ...variant })),
        JSON.stringify(call),
      ).toBe(fits);
    }
  });

  it.each(['an ordinary layer', 'a singular Gram matrix', 'dead inputs', 'an all-zero weight'])(
    'keeps it in every variant on %s',
    (name) => {
      expect([{}, ...variantsOf(method)].filter((call) => checked(ids, LAYERS[name], call))).not.toEqual([]);
    },
  );

  it('loses less than a zero matrix would, and reads no more statistics than it declares', () => {
    const { run } = prepare(ids, ORDINARY);
    const informed = run({}, ORDINARY.gram);
    expect(informed.error).toBeLessThan(0.6);
    expect(informed.dense).toEqual(run().dense);
  });

  it('gives the same result every time, on any number of threads', () => {
    const { run } = prepare(ids, layerOf(48, 64), { seed: 7 });
    const [first, ...others] = [1, 1, 3].map((threads) => {
      setThreads(threads);
      return run();
    });
    for (const other of others) expect(other).toEqual(first);
  });

  it('can be cancelled at its first, middle and last report of progress', () => {
    const { run } = prepare(ids, ORDINARY);
    let reports = 0;
    run({ progress: () => reports++ });
    if (method.iterative || needOf(resolveChain({ methods: [method.id] })) === 'gram')
      expect(reports).toBeGreaterThan(1);
    for (let left of [1, Math.ceil(reports / 2), reports]) {
      const progress = () => {
        if (--left === 0) throw new Cancelled();
      };
      expect(() => run({ progress })).toThrow(Cancelled);
    }
  });

  if (method.iterative) {
    it('streams its loss, and returns a whole result when stopped early', () => {
      // Low-rank methods have nothing to iterate on in pure noise.
      const data = layerOf(24, 64);
      addScaledInPlace(data.weight, multiply(gaussian(24, 2, 1), gaussian(2, 64, 2)), 0.05);
      const prepared = prepare(ids, data);
      const full = prepared.run();
      expect(full.curve.length).toBeGreaterThan(1);
      const stopped = prepared.run({ shouldStop: () => true });
      expect(stopped.curve.length).toBeLessThan(full.curve.length);
      checkResult(stopped, prepared, data.weight);
      expect(sum(stopped.mask?.kept ?? [])).toBe(sum(full.mask?.kept ?? []));
    });
  }
});

describe('steps in a row', () => {
  const pairs = METHODS.flatMap((first) => METHODS.map((second) => [idsFor(first), second.id]));
  const isAllowed = ([first, second]) => {
    try {
      return partsAfter(resolveChain({ methods: `${first},${second}`.split(',') }), []).length > 0;
    } catch (error) {
      expect(error).toBeInstanceOf(InputError);
      return false;
    }
  };

  it.each(pairs.filter(isAllowed))('%s then %s keeps the first mask and its zeros', (first, second) => {
    const [before, after] = [first, `${first},${second}`].map((ids) => checked(ids, ORDINARY));
    if (before.mask) expect(after.mask).toEqual(before.mask);
  });

  it.each([
    ['wanda,optima', 'wanda', {}],
    ['alps,targeted-low-rank,optima', 'alps', { rank: 4 }],
    ['sparsegpt,gptq', 'sparsegpt,rtn', { bits: 3 }],
    ['armor,gptq', 'armor,rtn', { bits: 3 }],
  ])('%s loses less than %s', (better, worse, call) => {
    const data = layerOf(48, 64);
    const errorOf = (ids, spec) => prepare(ids, data, { pattern: nm(2, 4), ...spec }).run({}, data.gram).error;
    expect(errorOf(better, call)).toBeLessThan(errorOf(worse, { bits: call.bits }));
  });

  it('alps,targeted-low-rank lowers the weight error, and warns that it gives up the fit to the inputs', () => {
    const run = (ids, call) => prepare(ids, ORDINARY, call).run();
    const [before, after] = [run('alps'), run('alps,targeted-low-rank', { rank: 2 })];
    expect(layerError(ORDINARY.weight, after.dense)).toBeLessThan(layerError(ORDINARY.weight, before.dense));
    expect(after.warnings).toEqual([expect.stringContaining('optima')]);
    expect(run('wanda,targeted-low-rank', { rank: 2 }).warnings).toEqual([]);
  });

  it.each(['optima', 'rtn,gptq', 'gptq,wanda', 'gptq,optima', 'wanda,sparsegpt', 'armor,armor', 'armor,optima'])(
    '%s is refused before any work',
    (ids) => expect(() => partsAfter(resolveChain({ methods: ids.split(',') }), [])).toThrow(InputError),
  );
});
