// What every whole-model method owes its callers, checked through the engine from its declaration alone.
import { readdirSync } from 'node:fs';
import { afterEach, describe, expect, it } from 'vitest';
import { Cancelled } from '../../src/base/errors';
import { loadScores, loadStatistics } from '../../src/engine/stored';
import { setThreads } from '../../src/linalg/addon';
import { partsAfter, resolveChain } from '../../src/methods/chain';
import { denseOf, partsOf } from '../../src/methods/result';
import { layerError } from '../../src/methods/statistics';
import { METHODS } from '../../src/methods/table';
import { CONTROL } from '../../src/protocol/rpc';
import { checkMask } from '../support/contract';
import { scratchFolder } from '../support/needs';
import { sum } from '../support/plain';
import { controlAfter, tinyModel, trainingEngine } from '../support/training';

/** Set on every method that has the option. */
const FEW = {
  iterations: 4,
  batchSize: 2,
  gradients: 4,
  stages: 1,
  priorSteps: 2,
  priorGroups: 16,
  width: 8,
  rounds: 2,
};
const LAYERS = ['*.0.self_attn.q_proj.weight', '*.1.mlp.down_proj.weight', '*.1.mlp.up_proj.weight'];
/** What a global ranking, or a count in each row of 16 weights, may miss a sparsity by. */
const SPARSITY_SLACK = 1 / 16;

const folder = scratchFolder();
const [engine, second, third, replaying] = ['cache', 'second', 'third', 'replaying'].map((name) =>
  trainingEngine(folder, name),
);

afterEach(() => setThreads());

describe.each(METHODS.filter(({ scope }) => scope === 'model').map((method) => [method.id, method]))(
  '%s',
  (id, method) => {
    const options = Object.fromEntries(
      Object.entries(FEW).flatMap(([key, value]) => (key in method.options.shape ? [[`${id}.${key}`, value]] : [])),
    );
    const step = { methods: [id], layers: LAYERS, options, seed: 7 };

    async function checked(steps) {
      const shares = [];
      const emit = (event) => event.kind === 'progress' && shares.push(event.fraction);
      const state = await engine.apply(steps, { call: { emit } });
      expect(shares.filter((share) => !(share >= 0 && share <= 1))).toEqual([]);
      expect(state.layers).toHaveLength(LAYERS.length);
      const model = await engine.models.get(tinyModel());
      for (const [at, { name, error, statistics, notes, curve, scores }] of state.layers.entries()) {
        const [result, weight] = [state.results[at], model.readMatrix(name)];
        expect([result.core.rows, result.core.cols]).toEqual([weight.rows, weight.cols]);
        if (result.mask) checkMask(result);
        expect(error).toBe(layerError(weight, denseOf(result), loadStatistics(engine.cache, statistics)[0].gram));
        expect(notes.heldOutAfter).toBeGreaterThan(0);
        const figures = [
          ...Object.values(notes),
          ...curve.flat(),
          ...(scores ? loadScores(engine.cache, scores).data : []),
        ];
        expect(figures.filter((x) => typeof x !== 'string' && !Number.isFinite(x))).toEqual([]);
      }
      return state;
    }

    it('makes its own start, gives the parts that it declares, and states its cost first', async () => {
      const { seconds, bytes } = await engine.ask('estimate', { recipe: engine.recipeFor(step) });
      expect([seconds, bytes].every((x) => x > 0 && x < Infinity)).toBe(true);
      const { layers, results } = await checked(step);
      const declared = partsAfter(resolveChain({ methods: layers[0].method.split(',') }), []);
      for (const result of results) expect(partsOf(result).sort()).toEqual(declared.sort());
      expect((await engine.ask('estimate', { recipe: engine.recipeFor(step) })).seconds).toBe(0);
    });

    if (method.patterns.includes('n:m')) {
      it('makes another N:M pattern', async () => {
        const { results } = await checked({ ...step, pattern: '3:8' });
        for (const { mask } of results) expect(mask.layout).toEqual({ kind: 'n:m', keep: 3, of: 8 });
      });
    }

    if (method.patterns.includes('unstructured')) {
      it('meets a sparsity', async () => {
        const kept = (await checked({ ...step, sparsity: 0.7 })).results.flatMap(({ mask }) => [...mask.kept]);
        expect(Math.abs(1 - sum(kept) / kept.length - 0.7)).toBeLessThan(SPARSITY_SLACK);
      });
    }

    if (method.patterns.length === 0 && method.accepts.includes('mask')) {
      it("keeps an earlier step's mask", async () => {
        const first = {
          methods: [method.requires?.includes('lowRank') ? 'slim' : 'wanda'],
          layers: LAYERS,
          pattern: '1:4',
        };
        const [before, after] = [await engine.apply(first), await checked([first, step])];
        expect(after.results.map(({ mask }) => mask)).toEqual(before.results.map(({ mask }) => mask));
        expect(after.layers[0].method).toBe(`${first.methods[0]},${id}`);
      });
    }

    if ('preset' in method.options.shape) {
      it("has the paper's preset, which yields to the user's options", () => {
        const optionsOf = (given) => resolveChain({ methods: [id], options: given })[0].request.options;
        const [key] = Object.keys(method.paper).filter((name) => typeof method.paper[name] === 'number');
        expect(optionsOf({ preset: 'paper' })).toEqual({ ...optionsOf({}), ...method.paper, preset: 'paper' });
        expect(optionsOf({ preset: 'paper', [key]: optionsOf({})[key] ?? 1 })[key]).toBe(optionsOf({})[key] ?? 1);
      });
    }

    it('gives the same bytes on other threads, and when cancelled twice and resumed', async () => {
      const { results } = await engine.apply(step);
      setThreads(2);
      const unbroken = controlAfter(Infinity);
      expect((await second.apply(step, { call: unbroken })).results).toEqual(results);
      setThreads(1);
      for (const share of [0.55, 0.15]) {
        const call = controlAfter(Math.ceil(share * unbroken.looks), CONTROL.cancel);
        await expect(third.apply(step, { call })).rejects.toThrow(Cancelled);
      }
      expect((await third.apply(step)).results).toEqual(results);
      expect(readdirSync(third.cache.folder).sort()).toEqual(readdirSync(second.cache.folder).sort());
    });

    if (method.iterative) {
      it('streams its loss, returns a whole result when stopped early, and replays the stop', async () => {
        const full = await engine.apply(step);
        const other = { ...step, seed: 8 };
        const stopped = await engine.apply(other, { call: controlAfter(1, CONTROL.stopEarly) });
        expect(stopped.layers[0].curve.length).toBeLessThan(full.layers[0].curve.length);
        const recorded = { ...other, stopAfter: stopped.stopAfter };
        expect((await checked(recorded)).layers).toEqual(stopped.layers);
        expect((await replaying.apply(recorded)).results).toEqual(stopped.results);
        const [kept, due] = [stopped, full].map(({ results }) =>
          sum(results.flatMap(({ mask }) => [...(mask?.kept ?? [])])),
        );
        expect(Math.abs(kept - due)).toBeLessThanOrEqual(SPARSITY_SLACK * due);
      });
    }
  },
);
