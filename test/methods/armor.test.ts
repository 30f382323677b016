import { afterEach, describe, expect, it } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { fittingTile } from '../../src/methods/armor-blocks';
import { nowagNormalization } from '../../src/methods/nowag';
import { correlatedGram, gaussian, maxDifference, nm, solve, toRows, unstructured } from '../support/layers';
import { describeShared } from '../support/needs';
import { blockDiagonal, sum, tabulate, times } from '../support/plain';
import { REFERENCE_LAYERS, referenceLayer } from '../support/reference';
import { adam, lossOf, regroupGreedily, sequential } from './armor-plain';

const [weight, gram] = [gaussian(32, 48, 1), correlatedGram(48, 2)];
const armor = (options, spec = {}, extra = {}) => solve('armor', weight, gram, { options, ...spec }, extra);

afterEach(() => setThreads());

describe('armor', () => {
  it.each([nm(2, 4), nm(5, 8), unstructured(0.6)])('starts from NoWag-P for %o', (pattern) => {
    const [start, nowag] = [armor({ iterations: 0 }, { pattern }), solve('nowag', weight, gram, { pattern })];
    expect(start.mask).toEqual(nowag.mask);
    expect(maxDifference(start.dense.data, nowag.dense.data)).toBeLessThan(1e-6);
  });

  it("ignores the scale of a column in its first mask, where Wanda's changes", () => {
    const scaled = { ...weight, data: weight.data.map((value, index) => (index % 48 === 5 ? 100 * value : value)) };
    const kept = (id, w, options) => solve(id, w, gram, { pattern: nm(2, 4), options }).mask.kept;
    expect(kept('armor', scaled, { iterations: 0 })).toEqual(kept('armor', weight, { iterations: 0 }));
    expect(kept('wanda', scaled)).not.toEqual(kept('wanda', weight));
  });

  it.each([
    ['adam', 8, 8],
    ['adam', 16, 16],
    ['sequential', 4, 8],
  ])('follows a plain %s for tiles of %i × %i', (optimizer, rows, cols) => {
    const [small, h, tile] = [gaussian(16, 32, 3), correlatedGram(32, 4), { rows, cols }];
    // Exact roots of d keep the first gradient of the core at zero; Adam would magnify its rounding.
    for (let j = 0; j < 32; j++) h.data[j * 33] = j < 30 ? [4, 0.25, 0.25, 0.25, 0.25][j % 5] : 1;
    const options = { optimizer, outputBlockSize: rows, blockSize: cols, selection: 'greedy', learningRate: 5e-3 };
    const run = (iterations) => solve('armor', small, h, { options: { ...options, iterations } });
    const t = toRows(nowagNormalization(small).normalized);
    const kept = toRows({ ...small, data: run(0).mask.kept });
    const identity = (size) => tabulate(size, size, (i, j) => Number(i === j));
    const s = tabulate(16, 32, (i, j) => t[i][j] * kept[i][j]);
    const state = { a: identity(16), s, b: identity(32), kept, t, d: toRows(h).map((row, j) => row[j]) };
    const total = lossOf({ ...state, s: tabulate(16, 32, () => 0) });
    const step = optimizer === 'adam' ? adam(state, tile, 5e-3) : sequential(state, tile);
    const found = run(12);
    for (const loss of found.curve.slice(1)) {
      step();
      regroupGreedily(state, tile, nm(2, 4));
      expect((loss * total) / lossOf(state)).toBeCloseTo(1, 3);
    }
    expect(found.curve).toHaveLength(13);
    expect([...found.mask.kept]).toEqual(state.kept.flat());
  });

  it('never raises its loss by sequential descent', () => {
    const { curve } = armor({ optimizer: 'sequential', iterations: 200, blockSize: 8 });
    expect(curve).toHaveLength(201);
    expect(curve.filter((loss, t) => loss > curve[t - 1])).toEqual([]);
    expect(curve[200]).toBeLessThan(0.95 * curve[0]);
  });

  it.each(['random', 'greedy', 'uniform'])('beats NoWag-P and a frozen mask with %s selection', (selection) => {
    const [moving, frozen] = [selection, 'none'].map((rule) => armor({ blockSize: 8, selection: rule }));
    expect(frozen.notes.finalLoss).toBeLessThan(0.8 * frozen.notes.startLoss);
    expect(frozen.mask).toEqual(armor({ iterations: 0 }).mask);
    expect(moving.notes.finalLoss).toBeLessThan(frozen.notes.finalLoss);
  });

  it('keeps an unstructured mask, ranked by matrix or by row', () => {
    const [start, end] = [0, 50].map((iterations) =>
      armor({ iterations, ranking: 'row' }, { pattern: unstructured(0.75) }),
    );
    expect(end.mask).toEqual(start.mask);
    expect(toRows({ ...weight, data: end.mask.kept }).map(sum)).toEqual(Array(32).fill(12));
    expect(end.notes.finalLoss).toBeLessThan(start.notes.finalLoss);
  });

  it('returns factors whose product has the loss that it notes', () => {
    const { wrappers, core, dense, notes } = armor({ blockSize: 12, outputBlockSize: 8, iterations: 40 });
    const product = times(blockDiagonal(wrappers.left), toRows(core), blockDiagonal(wrappers.right));
    expect(maxDifference(product.flat(), dense.data)).toBeLessThan(1e-5);
    const { rowNorms, columnNorms } = nowagNormalization(weight);
    const energy = (entry) =>
      sum(tabulate(32, 48, (i, j) => (entry(i, j) / rowNorms[i] / columnNorms[j]) ** 2 * gram.data[j * 49]).flat());
    const original = (i, j) => weight.data[i * 48 + j];
    expect(energy((i, j) => product[i][j] - original(i, j)) / energy(original)).toBeCloseTo(notes.finalLoss, 5);
    expect(notes.overhead).toBeCloseTo((32 * 8 + 48 * 12) / (32 * 48), 12);
  });

  it('depends on the seed and not on the threads', () => {
    const run = (threads, seed) => {
      setThreads(threads);
      return solve('armor', gaussian(160, 48, 5), gram, { seed, options: { blockSize: 8, iterations: 20 } }).dense;
    };
    expect(run(3, 1)).toEqual(run(1, 1));
    expect(run(1, 2)).not.toEqual(run(1, 1));
  });

  it('returns its best iterate when stopped, or when it diverges', () => {
    let asked = 0;
    const stopped = armor({}, {}, { monitor: { shouldStop: () => ++asked > 7 } });
    expect(stopped.dense).toEqual(armor({ iterations: 7 }).dense);
    const wild = armor({ learningRate: 50, iterations: 20 });
    expect(wild.dense).toEqual(armor({ iterations: 0 }).dense);
    expect(wild.warnings).toEqual([expect.stringContaining('diverged')]);
  });

  it('ends after 100 stalls', () => {
    expect(armor({ learningRate: 1e-12, selection: 'none' }).notes.iterations).toBe(100);
  });

  it.each([
    [576, 1536, 16, 16],
    [1536, 576, 16, 16],
    [192, 576, 8, 8],
    [4096, 4096, 128, 128],
    [172, 64, 4, 4],
    [10, 512, 2, 4],
  ])('gives a layer of %i × %i blocks of %i and %i', (rows, cols, left, right) => {
    expect(fittingTile({ rows, cols }, 4)).toEqual({ rows: left, cols: right });
  });

  it.each([
    [{ blockSize: 12 }, {}, 'the block size 12 does not divide the width 32 (sizes that fit: 4, 8, 16)'],
    [{ blockSize: 2 }, {}, 'the block size 2 is not a multiple of 4 (sizes that fit: 4, 8, 16)'],
    [{ preset: 'paper' }, {}, 'the block size 128 does not divide'],
    [{ outputBlockSize: 3 }, {}, 'the output block size 3 does not divide the width 32'],
    [{}, { pattern: nm(12, 24) }, 'too many supports'],
  ])('refuses %o %o', (options, spec, message) => {
    expect(() => armor(options, spec)).toThrow(message);
  });
});

describe('armor with loss=gram', () => {
  it.each([nm(2, 4), nm(1, 4), unstructured(0.7)])(
    'starts from ALPS and beats it and the proxy loss for %o',
    (pattern) => {
      const alps = solve('alps', weight, gram, { pattern, options: { dampingMode: 'diagonal' } });
      const run = (options) => armor({ loss: 'gram', blockSize: 8, ...options }, { pattern });
      expect(maxDifference(run({ iterations: 0 }).dense.data, alps.dense.data)).toBeLessThan(1e-5);
      const [moving, fixed] = [run({}), run({ selection: 'none' })];
      expect(fixed.mask).toEqual(alps.mask);
      expect(fixed.error).toBeLessThan(Math.min(alps.error, run({ loss: 'proxy' }).error));
      expect(moving.error).toBeLessThan(fixed.error);
      expect(sum(moving.mask.kept)).toBe(sum(alps.mask.kept));
    },
  );

  it('streams the layer error itself when nothing is damped, also for rows of unequal size', () => {
    const uneven = { ...weight, data: weight.data.map((value, index) => value * (1 + Math.floor(index / 48))) };
    const { curve, error } = solve('armor', uneven, gram, { options: { loss: 'gram', damping: 0 } });
    expect(Math.min(...curve)).toBeCloseTo(error, 5);
  });

  it('keeps its factors within float16, whatever the scale of H and with a dead and a faint input', () => {
    const size = (j) => [0, 1][j] ?? 1e6;
    const huge = { ...gram, data: gram.data.map((x, index) => x * size(index % 48) * size(Math.floor(index / 48))) };
    const { wrappers, core } = solve('armor', weight, huge, { options: { loss: 'gram' } });
    for (const { data } of [wrappers.left, core, wrappers.right])
      expect(Math.max(...data.map(Math.abs))).toBeLessThan(100);
  });
});

describeShared('armor on the reference layers', () => {
  it.each([
    [REFERENCE_LAYERS[0], 0.00881],
    [REFERENCE_LAYERS[1], 0.05484],
    [REFERENCE_LAYERS[2], 0.03304],
  ])('with loss=gram, beats 300 steps on a fixed mask in 60 on %s', (name, error) => {
    const layer = referenceLayer(name);
    const options = { loss: 'gram', blockSize: 16, iterations: 60 };
    expect(solve('armor', layer.weight, layer.gram, { options }).error).toBeLessThan(error);
  });

  it.each([
    [REFERENCE_LAYERS[0], 0.04281, 0.02071, 0.0095],
    [REFERENCE_LAYERS[1], 0.07587, 0.05711, 0.07728],
    [REFERENCE_LAYERS[2], 0.07506, 0.05355, 0.05638],
  ])("is within 3% of the authors' code on %s", (name, startLoss, finalLoss, error) => {
    const layer = referenceLayer(name);
    const found = solve('armor', layer.weight, layer.gram, { options: { blockSize: 16 } });
    expect(found.notes.startLoss).toBeCloseTo(startLoss, 4);
    expect(found.notes.finalLoss).toBeLessThan(1.03 * finalLoss);
    expect(found.error).toBeLessThan(1.03 * error);
  });
});
