// npm run bench -- [GROUP…] [--all] [--quick] [--threads N] [--repeats N] [--model PATH]
// Measures SparseLens and a peer alternately, each in a process of its own, and prints a Markdown table.
import { execFileSync, spawn } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { availableParallelism, cpus, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { parseArgs } from 'node:util';
import { build } from 'esbuild';
import { PYTHON_ENV, python } from '../../scripts/python.mjs';
import { realModel } from '../../scripts/real-models.mjs';
import { DEFAULT_GROUPS, flopsOf, GROUPS, shrunk } from './rows.mjs';

/** A row is repeated for about this long, and a first round shorter than the second figure only warms up. */
const [ROW_SECONDS, WARM_UP_SECONDS] = [20, 2];
const MOST_ROUNDS = 9;

const [on, text] = [{ type: 'boolean' }, { type: 'string' }];
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { all: on, quick: on, threads: text, repeats: text, model: text },
});
const groups = flags.all ? Object.keys(GROUPS) : positionals.length > 0 ? positionals : DEFAULT_GROUPS;
const threads = Number(flags.threads ?? availableParallelism());
const repeats = Number(flags.repeats ?? (flags.quick ? 1 : MOST_ROUNDS));
if (
  !groups.every((name) => Object.hasOwn(GROUPS, name)) ||
  ![threads, repeats].every((n) => Number.isInteger(n) && n > 0)
) {
  console.error(`Name any of ${Object.keys(GROUPS).join(', ')}. --threads and --repeats take a count.`);
  process.exit(2);
}

const root = resolve(import.meta.dirname, '../..');
const shared = join(root, '..', 'shared');
const reference = existsSync(join(shared, 'reference')) ? join(shared, 'reference') : undefined;
const textFile = (name) => (reference ? join(shared, 'data', 'text', name) : join(root, 'media', 'calibration.txt'));
const oursScript = join(root, 'dist', 'bench.js');
const scratch = mkdtempSync(join(tmpdir(), 'sparselens-bench-'));
process.on('exit', () => {
  for (const path of [scratch, oursScript]) rmSync(path, { recursive: true, force: true });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

// Where these are set, they hold OpenBLAS to an older processor's kernels.
const { OPENBLAS_CORETYPE: _core, OPENBLAS_L2_SIZE: _cache, ...inherited } = PYTHON_ENV;
const environment = { ...inherited, OMP_NUM_THREADS: `${threads}`, OPENBLAS_NUM_THREADS: `${threads}` };

/** A process that runs its job once for each line that it reads, and answers with a line of JSON. */
function contender(command, args, job, more = {}) {
  const child = spawn(command, [...args, JSON.stringify(job)], { env: { ...environment, ...more } });
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  let log = '';
  child.stderr.on('data', (chunk) => {
    log = `${log}${chunk}`.slice(-3000);
  });
  // A process that has died is reported by `measure`, with its log.
  child.stdin.on('error', () => {});
  const closed = new Promise((done) => child.on('close', done));
  return {
    async measure() {
      child.stdin.write('\n');
      const { value } = await lines.next();
      if (value !== undefined) return JSON.parse(value);
      await closed;
      throw new Error(`${args.at(-1)} failed:\n${log}`);
    },
    close() {
      child.stdin.end();
      return closed;
    },
  };
}

const ours = (job, simd = '') => contender(process.execPath, [oursScript, 'serve'], job, { SPARSELENS_SIMD: simd });
const peer = (job) => contender(python(), ['-B', join(import.meta.dirname, 'peers.py')], job);

async function once(started) {
  const answer = await started.measure();
  await started.close();
  return answer;
}

/** Each side's median time, with the quality and the peak memory of its last round. */
async function race(starters) {
  const [sides, rounds] = [[], []];
  const secondsOf = (answers) => answers.reduce((sum, { seconds }) => sum + seconds, 0);
  const round = async () => {
    const answers = [];
    for (const [index, start] of starters.entries()) {
      sides[index] ??= start();
      answers.push(await sides[index].measure());
    }
    return answers;
  };
  try {
    const first = await round();
    if (flags.quick || secondsOf(first) > WARM_UP_SECONDS) rounds.push(first);
    while (rounds.length < repeats && (flags.repeats || secondsOf(rounds.flat()) < ROW_SECONDS))
      rounds.push(await round());
  } finally {
    await Promise.all(sides.map((side) => side.close()));
  }
  return starters.map((_, index) => {
    const times = rounds.map((answers) => answers[index].seconds).sort((a, b) => a - b);
    const seconds = (times[(times.length - 1) >> 1] + times[times.length >> 1]) / 2;
    return { ...rounds.at(-1)[index], seconds, runs: times.length };
  });
}

function jobOf(row) {
  const job = { ...row, threads, scratch, reference };
  if (row.kind === 'layer') return job;
  const model = flags.model
    ? resolve(flags.model)
    : flags.quick
      ? join(root, 'media', 'sample-model')
      : realModel('smollm2');
  const texts = { calibrationText: textFile('c4-sample.txt'), evaluationText: textFile('wiki.test.raw') };
  return { ...job, ...texts, model, evaluationWindows: Math.min(row.windows, 16) };
}

const printRow = (cells) => console.log(`| ${cells.join(' | ')} |`);

async function measureRow(row, gemmRate) {
  const job = jobOf(row);
  execFileSync(process.execPath, [oursScript, 'prepare', JSON.stringify(job)], { env: environment });
  const rival = row.simd ? () => ours(job) : () => peer(job);
  const sides = await race([() => ours(job, row.simd), ...(row.peer ? [rival] : [])]);
  const [us, them] = sides;
  const both = (format) => sides.map(format).join(' / ');
  const flops = flopsOf(row);
  printRow([
    row.simd ? `${row.label}, ${row.simd}` : row.label,
    row.layer ? `${row.layer.rows} × ${row.layer.cols}` : `${row.windows} × ${row.length} tokens`,
    row.peer ?? '',
    both(({ seconds }) => seconds.toPrecision(3)),
    them ? (them.seconds / us.seconds).toFixed(2) : '',
    `${{ layer: 'error', calibration: 'trace', training: 'gradient norm' }[row.kind] ?? 'perplexity'} ${both(({ quality }) => quality.toPrecision(5))}`,
    both(({ bytes }) => Math.round(bytes / 2 ** 20)),
    flops ? `${Math.round((100 * flops) / us.seconds / gemmRate)}%` : '',
    us.runs,
  ]);
}

await build({
  entryPoints: [join(import.meta.dirname, 'ours.ts')],
  outfile: oursScript,
  bundle: true,
  platform: 'node',
  target: 'node20',
  mainFields: ['module', 'main'],
  external: ['onnxruntime-node'],
  logLevel: 'warning',
});

const gemm = { kind: 'gemm', size: flags.quick ? 256 : 2048, threads };
const [own, others] = [await once(ours(gemm)), await once(peer(gemm))];
const giga = (rate) => Math.round(rate / 1e9);
console.log(`${cpus()[0].model}, ${threads} threads, Node ${process.versions.node}, PyTorch ${others.version}.
Float32 GEMM of size ${gemm.size}, GFLOP/s: ours ${giga(own.rate)}, PyTorch (${others.torchBlas}) ${giga(others.torchRate)}, \
NumPy (${others.numpyBlas}) ${giga(others.numpyRate)}. The share of GEMM is of NumPy's rate.
Layers: ${reference && !flags.quick ? "SmolLM2's where the shape is one of its own, else synthetic" : 'synthetic'}. \
Pairs are ours / the peer's. Times are medians; memory is the peak of the whole process.
For whole models, our time is the whole command's; the peer's leaves out imports, loading, tokenizing and writing.
A training step is the forward pass, the loss and every layer's gradient, with the model loaded on both sides.
`);
printRow(['work', 'size', 'peer', 'seconds', 'times as fast', 'result', 'MiB', 'share of GEMM', 'runs']);
printRow(['---', '---', '---', ...Array(6).fill('--:')]);
for (const row of groups.flatMap((name) => GROUPS[name])) {
  try {
    await measureRow(flags.quick ? shrunk(row) : row, others.numpyRate);
  } catch (error) {
    console.error(`${row.label}: ${error.message}`);
    process.exitCode = 1;
  }
}
