// A job over a toy model: each block is x + x Wᵀ, and the loss is the distance from the dense model's output.
import { Cancelled } from '../../src/base/errors';
import { silentMonitor } from '../../src/base/monitor';
import { range } from '../../src/base/range';
import { gramOf, multiply } from '../../src/linalg/dense';
import { addScaledInPlace, dot, scaleInPlace, subtract } from '../../src/linalg/elementwise';
import { rowsOf, stackRows } from '../../src/linalg/matrix';
import { resolveChain } from '../../src/methods/chain';
import { Statistics } from '../../src/methods/statistics';
import { correlatedInputs, gaussian, solve } from '../support/layers';

const SAMPLES = 8;
const TOKENS = 16;

const through = (x, weight) => addScaledInPlace(multiply(x, weight, { transposeB: true }), x);

function distance(output, target) {
  const difference = subtract(output, target);
  const count = difference.data.length;
  return { loss: dot(difference, difference) / count, slope: scaleInPlace(difference, 2 / count) };
}

function toyModel(dense) {
  const data = correlatedInputs(SAMPLES * TOKENS, dense[0].cols, 1);
  const inputOf = (batch) => stackRows(batch.map((sample) => rowsOf(data, sample * TOKENS, (sample + 1) * TOKENS)));
  const states = (weights, batch) => {
    const all = [inputOf(batch)];
    for (const weight of weights) all.push(through(all.at(-1), weight));
    return all;
  };
  const lossOf = (weights, batch) => distance(states(weights, batch).at(-1), states(dense, batch).at(-1));
  return {
    blocks: dense.length,
    length: 512,
    training: range(SAMPLES),
    loss: async (weights, batch) => lossOf(weights, batch).loss,
    async gradients(weights, batch) {
      let { loss, slope } = lossOf(weights, batch);
      const gradients = [];
      for (const at of range(weights.length).reverse()) {
        gradients[at] = multiply(slope, states(weights, batch)[at], { transposeA: true });
        slope = addScaledInPlace(multiply(slope, weights[at]), slope);
      }
      return { loss, gradients };
    },
    statistics: (at) => [new Statistics({ gram: gramOf(states(dense, range(SAMPLES))[at]) })],
    enter: async (batch) => ({ block: 0, x: inputOf(batch) }),
    advance: async ({ block, x }, weights) => ({
      block: block + 1,
      x: through(x, (weights === 'dense' ? dense : weights)[block]),
    }),
    activations: ({ x }) => x,
    async blockGradients({ block, x }, weights, target) {
      const { loss, slope } = distance(through(x, weights[block]), target.x);
      return { loss, gradients: [multiply(slope, x, { transposeA: true })] };
    },
  };
}

/** `extra` may hold `weights`, parts of the `model`, and `saved` with `cancelAt` to break a run off and resume it. */
export function toyJob(id, spec = {}, extra = {}) {
  const [{ method, request }] = resolveChain({ methods: [id], ...spec });
  const { weights = [gaussian(16, 16, 2, 0.2), gaussian(16, 16, 3, 0.2)], saved = [], cancelAt } = extra;
  const toy = toyModel(weights);
  const start = method.start(request)?.methods[0];
  const layers = weights.map((weight, block) => ({
    ...{ rows: weight.rows, cols: weight.cols, weight, block, role: 'linear', groups: 1 },
    previous: start && solve(start, weight, toy.statistics(block)[0].gram, { pattern: request.pattern }),
  }));
  const [notes, warnings] = [{}, []];
  let [steps, loops] = [0, 0];
  const monitor = {
    ...silentMonitor,
    warn: (message) => warnings.push(message),
    progress() {
      if (steps === cancelAt) throw new Cancelled();
    },
  };
  function beginLoop(state) {
    const loop = loops++;
    saved[loop]?.state.forEach((array, at) => void state[at].set(array));
    const record = {
      offset: steps,
      done: saved[loop]?.done ?? 0,
      stopped: false,
      stepped: () => [record.done++, steps++],
      save() {
        saved[loop] = { done: record.done, state: state.map((array) => array.slice()) };
      },
    };
    steps += record.done;
    return record;
  }
  const note = (key, value, layer = 0) => Object.assign(notes, { [key]: { ...notes[key], [layer]: value } });
  const job = { ...request, layers, model: { ...toy, ...extra.model }, monitor, beginLoop, note };
  return { method, job, notes, warnings, toy };
}

/** Runs the method, and gives the toy's loss under the starting masks on the dense weights, and in the end. */
export async function trainToy(id, spec, extra) {
  const { method, job, notes, warnings, toy } = toyJob(id, spec, extra);
  const { results, scores } = await method.run(job);
  const under = ({ weight, previous }) => ({
    ...weight,
    data: weight.data.map((value, at) => value * (previous?.mask.kept[at] ?? 1)),
  });
  return {
    ...{ results, scores, notes, warnings, layers: job.layers },
    masks: results.map(({ mask }) => mask.kept),
    starts: job.layers.map(({ previous }) => previous?.mask.kept),
    before: await toy.loss(job.layers.map(under), toy.training),
    after: await toy.loss(
      results.map(({ core }) => core),
      toy.training,
    ),
  };
}
