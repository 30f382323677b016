// Our side of the benchmark. `prepare JOB` writes the inputs that both sides read; `serve JOB` runs once per line.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { installedFile } from '../../src/base/installation';
import { memoized } from '../../src/base/memoized';
import { silentMonitor } from '../../src/base/monitor';
import { range } from '../../src/base/range';
import { loadSamples } from '../../src/data/load';
import { BatchLoss } from '../../src/engine/training/loss';
import { Teacher } from '../../src/engine/training/teacher';
import { setThreads } from '../../src/linalg/addon';
import { gramOf, multiplyInto } from '../../src/linalg/dense';
import { dot } from '../../src/linalg/elementwise';
import { diagonalOf, zeros } from '../../src/linalg/matrix';
import { resolveChain, runChain } from '../../src/methods/chain';
import { denseOf } from '../../src/methods/result';
import { layerError, Statistics } from '../../src/methods/statistics';
import { LABELS } from '../../src/methods/training/model';
import { backpropagate } from '../../src/models/backprop';
import { openModel } from '../../src/models/open';
import { correlatedInputs, gaussian } from '../support/layers';

const job = JSON.parse(process.argv[3]);

function timed(work) {
  const start = performance.now();
  const value = work();
  return { value, seconds: (performance.now() - start) / 1000 };
}

async function withModel(path, use) {
  const model = await openModel(path);
  try {
    return await use(model);
  } finally {
    await model.close();
  }
}

async function prepareLayer() {
  const { name, rows, cols } = job.layer;
  const read = (file, tensor) => withModel(join(job.reference, file), (model) => model.readMatrix(tensor));
  const [weight, gram] =
    name && job.reference
      ? [await read('layers.safetensors', name), await read('stats.safetensors', `${name}.gram`)]
      : [gaussian(rows, cols, 1, 0.05), gramOf(correlatedInputs(2 * cols, cols, 2))];
  writeFileSync(join(job.scratch, 'weight.f32'), weight.data);
  writeFileSync(join(job.scratch, 'gram.f32'), gram.data);
}

async function prepareTokens(model) {
  for (const [purpose, path, count] of [
    ['calibration', job.calibrationText, job.windows],
    ['evaluation', job.evaluationText, job.evaluationWindows],
  ]) {
    const samples = await loadSamples(model.checkpoint, model.network().input, {
      purpose,
      path,
      count,
      length: job.length,
    });
    const ids = Object.values(samples.batch(0, samples.count))[0].data;
    writeFileSync(join(job.scratch, `${purpose}.i32`), Int32Array.from(ids, Number));
  }
}

function readMatrix(file, rows) {
  const bytes = readFileSync(join(job.scratch, file));
  return { rows, cols: job.layer.cols, data: new Float32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4) };
}

const REPORT_PEAK = `data:text/javascript,process.on('exit',()=>console.error('peak',process.resourceUsage().maxRSS))`;

/** Runs the command line with an empty cache in `folder`. */
function command(folder, ...args) {
  const flags = ['--length', job.length, '--threads', job.threads, '--cache', join(folder, 'cache'), '--json'];
  const all = ['--import', REPORT_PEAK, installedFile('dist', 'cli.js'), ...args, ...flags].map(String);
  const { value: ended, seconds } = timed(() => spawnSync(process.execPath, all, { encoding: 'utf8' }));
  if (ended.status !== 0) throw new Error(ended.stderr);
  const bytes = 1024 * Math.max(...[...ended.stderr.matchAll(/peak (\d+)/g)].map(([, kib]) => Number(kib)));
  return { seconds, bytes, output: JSON.parse(ended.stdout) };
}

const calibration = () => ['--calibration', job.calibrationText, '--samples', job.windows];

function perplexity(folder, model = job.model) {
  const { output, ...cost } = command(
    folder,
    'eval',
    model,
    '--data',
    job.evaluationText,
    '--windows',
    job.evaluationWindows,
  );
  return { ...cost, quality: output.perplexity };
}

const inFolder = (work) => async () => {
  const folder = mkdtempSync(join(job.scratch, 'run-'));
  try {
    return await work(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
};

/** Loads the model, and gives a function that computes the gradient of every layer on the calibration windows. */
async function trainingStep() {
  const model = await openModel(job.model);
  const [network, weights] = [model.network(), memoized(model.readMatrix)];
  const request = { purpose: 'calibration', path: job.calibrationText, count: job.windows, length: job.length };
  const samples = await loadSamples(model.checkpoint, network.input, request);
  const teacher = new Teacher(network, weights, { samples }, 0, () => {});
  const outputs = { task: network.task, hasLabels: true, samples, teacher, rowsPerSample: job.length };
  const layers = model.tensors.filter(({ compressible }) => compressible).map(({ name }) => name);
  // As in the training loop, each step writes over the last one's gradients. Unlike there, it stays in float32.
  const gradients = new Map();
  const wanted = { weights: layers, room: (name) => gradients.get(name) };
  for (const name of wanted.weights) weights(name);
  return async () => {
    const loss = new BatchLoss(outputs, range(samples.count), LABELS);
    await backpropagate(network, {
      batch: samples.batch(0, samples.count),
      weights,
      wanted,
      loss: (slice) => loss.add(slice, true),
      receive: (part) => {
        for (const [name, gradient] of part.weights) gradients.set(name, gradient);
      },
    });
    return [...gradients.values()];
  };
}

const TASKS = {
  gemm() {
    const [a, c] = [gaussian(job.size, job.size, 1), zeros(job.size, job.size)];
    const times = Array.from({ length: 7 }, () => timed(() => multiplyInto(c, a, a)).seconds);
    return { rate: (2 * job.size ** 3) / Math.min(...times) };
  },
  layer() {
    const [weight, gram] = [readMatrix('weight.f32', job.layer.rows), readMatrix('gram.f32', job.layer.cols)];
    const chain = resolveChain({ methods: [job.method], ...job.spec });
    const layer = { rows: weight.rows, cols: weight.cols, inputSize: 1, inputKind: 'neuron' };
    // Fresh statistics, so that no factorization is left from the round before.
    const { value, seconds } = timed(() =>
      runChain(chain, { layer, weight, statistics: new Statistics({ gram, samples: 32 }) }, silentMonitor),
    );
    job.bytes ??= 1024 * process.resourceUsage().maxRSS;
    return { seconds, bytes: job.bytes, quality: layerError(weight, denseOf(value.result), gram) };
  },
  calibration: inFolder(async (folder) => {
    const out = join(folder, 'statistics.safetensors');
    const { seconds, bytes } = command(folder, 'calibrate', job.model, ...calibration(), '--out', out);
    const downs = await withModel(job.model, ({ tensors }) => tensors.filter(({ role }) => role === 'down'));
    const { name } = downs.find(({ block }) => block === downs.length - 1);
    const gram = await withModel(out, (file) => file.readMatrix(`${name}.gram`));
    return { seconds, bytes, quality: diagonalOf(gram).reduce((sum, entry) => sum + entry, 0) };
  }),
  compression: inFolder((folder) => {
    const out = join(folder, basename(job.model));
    const flags = ['--method', 'sparsegpt', '--pattern', '2:4', ...calibration(), '--out', out];
    const { seconds, bytes } = command(folder, 'compress', job.model, ...flags);
    return { seconds, bytes, quality: perplexity(folder, out).quality };
  }),
  perplexity: inFolder(perplexity),
  async training() {
    job.step ??= await trainingStep();
    const start = performance.now();
    const gradients = await job.step();
    const seconds = (performance.now() - start) / 1000;
    const quality = Math.sqrt(gradients.reduce((sum, gradient) => sum + dot(gradient, gradient), 0));
    return { seconds, bytes: 1024 * process.resourceUsage().maxRSS, quality };
  },
};

async function main() {
  setThreads(job.threads);
  if (process.argv[2] === 'prepare') return job.kind === 'layer' ? prepareLayer() : withModel(job.model, prepareTokens);
  for await (const _ of createInterface({ input: process.stdin })) console.log(JSON.stringify(await TASKS[job.kind]()));
}

main();
