// Whole-model methods on a tiny random model, through the engine.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { silentMonitor } from '../../src/base/monitor';
import { Random } from '../../src/base/random';
import { planStep } from '../../src/engine/plan';
import { loadResult } from '../../src/engine/stored';
import { trainingDataOf } from '../../src/engine/training/data';
import { withSampledText } from '../../src/engine/training/sampled';
import { scheduleRun } from '../../src/engine/training/schedule';
import { NetworkForTraining } from '../../src/engine/training/training-model';
import { openWorkspace } from '../../src/engine/workspace';
import { dot } from '../../src/linalg/elementwise';
import { CONTROL } from '../../src/protocol/rpc';
import { npy } from '../data/support';
import { recipeOf, testEngine } from './engine';
import { gaussian } from './layers';
import { root } from './needs';

export const tinyModel = (family = 'llama') => join(root, 'test', 'fixtures', 'architectures', family);

/** A file of `windows` windows of 8 random tokens, as calibration that takes 8 of them. */
export function tinyCalibration(folder, windows = 20) {
  const random = new Random(1);
  const path = join(folder, `${windows} windows.npy`);
  writeFileSync(path, npy(Int32Array.from({ length: 8 * windows }, () => Math.floor(19 * random.uniform()))));
  return { path, samples: Math.min(8, windows), length: 8 };
}

/** Answers with `signal` from the `count`th time that the engine looks. `looks` counts those times. */
export function controlAfter(count, signal) {
  const call = { looks: 0, control: () => (++call.looks >= count ? signal : CONTROL.run) };
  return call;
}

/** An engine with a cache of its own in `folder`. Call it while tests are being collected. */
export function trainingEngine(folder, name = 'cache') {
  const engine = testEngine(join(folder, name));
  const usual = { checkpoint: tinyModel(), calibration: tinyCalibration(folder) };
  const recipeFor = (steps, given) => {
    const { checkpoint, calibration } = { ...usual, ...given };
    return recipeOf(checkpoint, [steps].flat(), calibration);
  };
  return {
    ...engine,
    recipeFor,
    /** The state after the steps, with each layer's `Compressed` in `results`. */
    async apply(steps, { call, ...given } = {}) {
      const state = await engine.ask('apply', { recipe: recipeFor(steps, given) }, call);
      return { ...state, results: state.layers.map(({ result }) => loadResult(engine.cache, result)) };
    },
    /** The model as a method sees it, with the dense `weights` of its layers. */
    async subject({ sampledWindows = 0, ...given } = {}) {
      const workspace = await openWorkspace(engine.models, engine.cache, recipeFor([], given));
      const { phases } = planStep(workspace.model, { methods: ['ra-sparc'] }, workspace.source);
      const { tensors, placed } = await scheduleRun(workspace, phases[0], new Map());
      const layers = tensors.map(({ name }, at) => ({ ...placed[at], weight: workspace.model.readMatrix(name) }));
      const data = withSampledText(workspace, await trainingDataOf(workspace), {
        count: sampledWindows,
        seed: 0,
        teaches: true,
      });
      await data.sampling?.write(silentMonitor);
      const model = new NetworkForTraining(workspace, { tensors, layers, results: new Map(), data }, () => {});
      return {
        model,
        layers,
        data,
        names: tensors.map(({ name }) => name),
        weights: layers.map(({ weight }) => weight),
      };
    },
  };
}

/** The slope of `lossOf` along a random direction of each parameter: by its gradient, and by central differences. */
export async function slopes(parameters, gradients, lossOf, size = 1e-2) {
  const pairs = [];
  for (const [at, values] of parameters.entries()) {
    const direction = gaussian(values.rows, values.cols, at + 1, size);
    const start = values.data.slice();
    const moved = (sign) => {
      values.data.set(start.map((value, index) => value + sign * direction.data[index]));
      return lossOf();
    };
    pairs.push([dot(gradients[at], direction), ((await moved(1)) - (await moved(-1))) / 2]);
    values.data.set(start);
  }
  return pairs;
}

/** The largest gap between the two, over the largest slope. */
export function slopeError(pairs) {
  return Math.max(...pairs.map(([a, b]) => Math.abs(a - b))) / Math.max(...pairs.map(([, b]) => Math.abs(b)));
}

/** Checks a `Parametrized` on a loss that is linear in its weight. */
export async function chainRuleError(layer) {
  const { rows, cols } = layer.weight();
  const slope = gaussian(rows, cols, 99);
  const gradients = layer.gradientsFrom({ ...slope, data: slope.data.slice() });
  return slopeError(await slopes(layer.parameters, gradients, () => dot(layer.weight(), slope)));
}
