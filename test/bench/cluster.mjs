// npm run bench:cluster -- [--quick] [--inputs dense|blocks]
// Times one whole `compress` command on one worker and on two, alternately, each worker with one thread. Linux only.
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { root } from '../../scripts/run.mjs';
import { startCommand, startRedis, startWorker, stopAll } from '../support/cluster.mjs';
import { cpuSecondsOf, engineProcessOf, reapedCpuSeconds } from '../support/processes.mjs';

const TARGET = 1.7;
const { values: flags } = parseArgs({
  options: { quick: { type: 'boolean' }, inputs: { type: 'string', default: 'dense' } },
});
const [rounds, iterations] = flags.quick ? [1, 50] : [2, 1800];

const scratch = mkdtempSync(join(tmpdir(), 'sparselens-bench-'));
const shared = mkdtempSync(join(scratch, 'shared-'));
process.on('exit', () => {
  void stopAll();
  rmSync(scratch, { recursive: true, force: true, maxRetries: 3 });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

/** The sample model's architecture with wider, random layers. Its own are so small that a job is mostly overhead. */
function writeModel() {
  const [sample, model] = [join(root, 'media', 'sample-model'), join(scratch, 'model')];
  cpSync(sample, model, { recursive: true });
  const config = JSON.parse(readFileSync(join(sample, 'config.json')));
  const widths = { hidden_size: 256, intermediate_size: 512, head_dim: 64 };
  writeFileSync(join(model, 'config.json'), JSON.stringify({ ...config, ...widths }));
  const stored = readFileSync(join(sample, 'model.safetensors'));
  const { __metadata__, ...tensors } = JSON.parse(stored.subarray(8, 8 + stored.readUInt32LE()));
  let end = 0;
  for (const [name, tensor] of Object.entries(tensors)) {
    const shape = tensor.shape.map((size) => (size === config.vocab_size ? size : 2 * size));
    const start = end;
    end += shape.reduce((bytes, size) => bytes * size, 4);
    tensors[name] = { dtype: 'F32', shape, data_offsets: [start, end] };
  }
  const header = Buffer.from(JSON.stringify(tensors));
  const length = new BigUint64Array([BigInt(header.length)]);
  const values = new Float32Array(end / 4).map(() => 0.1 * (Math.random() - 0.5));
  const parts = [Buffer.from(length.buffer), header, Buffer.from(values.buffer)];
  writeFileSync(join(model, 'model.safetensors'), Buffer.concat(parts));
  return model;
}

const model = writeModel();
const { url } = await startRedis(scratch);
const newWorker = () => startWorker(url, shared, ['--threads', 1]);
const cpuOf = (workers) =>
  workers.reduce((sum, { pid }) => sum + cpuSecondsOf(pid) + cpuSecondsOf(engineProcessOf(pid)), 0);

async function measure(count) {
  const workers = await Promise.all(Array.from({ length: count }, newWorker));
  const cache = mkdtempSync(join(scratch, 'cache-'));
  const step = ['--method', 'armor', '--set', `iterations=${iterations}`, '--inputs', flags.inputs];
  const places = ['--threads', 1, '--cache', cache, '--out', join(cache, 'out'), '--queue', url, '--shared', shared];
  const before = { time: performance.now(), client: reapedCpuSeconds(), workers: cpuOf(workers) };
  const client = startCommand(['compress', model, '--samples', 2, ...step, ...places]);
  if ((await client.ended) !== 0) throw new Error(client.stderr);
  const run = {
    seconds: (performance.now() - before.time) / 1000,
    client: reapedCpuSeconds() - before.client,
    workers: cpuOf(workers) - before.workers,
    bytes: readFileSync(join(cache, 'out', 'model.safetensors')),
  };
  await Promise.all(workers.map((worker) => worker.stop()));
  return run;
}

const runs = { 1: [], 2: [] };
for (let round = 0; round < rounds; round++) for (const count of [1, 2]) runs[count].push(await measure(count));
const mean = (count, field) => runs[count].reduce((sum, run) => sum + run[field], 0) / rounds;

console.log(
  `armor, ${iterations} iterations, on 28 layers of 2.4M weights in all, with --inputs ${flags.inputs}; means of ${rounds}\n`,
);
console.log("| workers | seconds | client's CPU seconds | workers' CPU seconds |\n| ---: | ---: | ---: | ---: |");
for (const count of [1, 2]) {
  console.log(
    `| ${count} | ${['seconds', 'client', 'workers'].map((field) => mean(count, field).toFixed(2)).join(' | ')} |`,
  );
}
const speedUp = mean(1, 'seconds') / mean(2, 'seconds');
const same = [...runs[1], ...runs[2]].every(({ bytes }) => bytes.equals(runs[1][0].bytes));
console.log(`\nTwo workers are ${speedUp.toFixed(2)} times as fast as one (target ${TARGET}).`);
const [client, solving] = [mean(2, 'client'), mean(2, 'workers')];
const bound = (client + solving) / (client + solving / 2);
console.log(`If all of the client's CPU time were serial, they would be ${bound.toFixed(2)} times as fast.`);
console.log(same ? 'Every run wrote the same bytes.' : 'The runs wrote different bytes.');
process.exit(same && (flags.quick || speedUp >= TARGET) ? 0 : 1);
