// Peak memory on a checkpoint with Llama-2-7B's shapes. Usage: scale.mjs [ROW…] [--folder DIR] [--threads N]
import { spawnSync } from 'node:child_process';
import { closeSync, mkdtempSync, openSync, readdirSync, readSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { root } from '../../scripts/run.mjs';
import { llamaModels } from './llama-7b.mjs';

const LIMIT_BYTES = 4e9;
/** How much the peaks of 4 and of 32 blocks may differ. */
const SAME_PEAK = 0.05;
const FEW_TOKENS = { samples: 2, length: 32 };

const ROWS = {
  'wanda-4': { blocks: 4, method: 'wanda', ...FEW_TOKENS },
  'wanda-32': { blocks: 32, method: 'wanda', ...FEW_TOKENS },
  sparsegpt: { blocks: 1, method: 'sparsegpt', ...FEW_TOKENS },
  armor: { blocks: 1, method: 'armor', flags: ['--set', 'iterations=3'], ...FEW_TOKENS },
  // Enough tokens for every Gram matrix to be summed.
  'sparsegpt-gram': { blocks: 1, method: 'sparsegpt', samples: 12, length: 512, onRequest: true },
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { folder: { type: 'string' }, threads: { type: 'string' } },
});
const names = positionals.length > 0 ? positionals : Object.keys(ROWS).filter((name) => !ROWS[name].onRequest);
if (!names.every((name) => name in ROWS)) throw new Error(`The rows are ${Object.keys(ROWS).join(', ')}.`);

const REPORT_USAGE = `import { isMainThread } from 'node:worker_threads';
  if (isMainThread) process.on('exit', () => console.error('usage', JSON.stringify(process.resourceUsage())));`;

const bytesIn = (folder) => readdirSync(folder).reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);
const gigabytes = (bytes) => (bytes / 1e9).toFixed(2);

/** Reads the end of the last shard, which is the last block's down_proj, without the engine. */
function isTwoOfFour(folder) {
  const shard = join(
    folder,
    readdirSync(folder)
      .sort()
      .findLast((name) => name.endsWith('.safetensors')),
  );
  const halves = new Uint16Array(1 << 20);
  const descriptor = openSync(shard, 'r');
  readSync(descriptor, halves, 0, halves.byteLength, statSync(shard).size - halves.byteLength);
  closeSync(descriptor);
  const kept = halves.map((half) => half !== 0);
  const inGroups = kept.every((_, at) => at % 4 > 0 || kept[at] + kept[at + 1] + kept[at + 2] + kept[at + 3] <= 2);
  return inGroups && kept.reduce((sum, each) => sum + each, 0) > 0.499 * kept.length;
}

function measure(folder, model, { blocks, method, samples, length, flags = [] }) {
  const [cache, out] = ['cache', 'out'].map((name) => join(folder, name));
  const args = [
    ...['--import', `data:text/javascript,${encodeURIComponent(REPORT_USAGE)}`, join(root, 'dist', 'cli.js')],
    ...['compress', model, '--method', method, '--pattern', '2:4', '--samples', samples, '--length', length, ...flags],
    ...['--max-memory', `${LIMIT_BYTES}B`, '--cache', cache, '--out', out, '--json'],
    ...(values.threads ? ['--threads', values.threads] : []),
  ];
  const started = performance.now();
  const { status, stdout, stderr } = spawnSync(process.execPath, args.map(String), { encoding: 'utf8' });
  const seconds = (performance.now() - started) / 1000;
  if (status !== 0) throw new Error(stderr);
  const { layers } = JSON.parse(stdout);
  if (layers.length !== 7 * blocks || layers.some(({ sparsity }) => sparsity !== 0.5))
    throw new Error('Not every layer was pruned.');
  // ARMOR's dense equivalent has no zeros.
  if (method !== 'armor' && !isTwoOfFour(out)) throw new Error('The export is not 2:4.');
  const usage = JSON.parse(/^usage (.*)$/m.exec(stderr)[1]);
  const [, time, memory, disk] = /takes about (.*), (.*) of memory and (.*) of disk/.exec(stderr);
  const peak = 1024 * usage.maxRSS;
  const cpu = (usage.userCPUTime + usage.systemCPUTime) / 1e6;
  const cells = [method, blocks, samples * length, gigabytes(peak), memory, gigabytes(bytesIn(cache))];
  cells.push(gigabytes(bytesIn(out)), disk, cpu.toFixed(0), seconds.toFixed(0), time);
  console.log(`| ${cells.join(' | ')} |`);
  for (const path of [cache, out]) rmSync(path, { recursive: true });
  return peak;
}

const folder = mkdtempSync(join(values.folder ?? tmpdir(), 'sparselens-scale-'));
try {
  const modelOf = llamaModels(folder);
  console.log(
    '| method | blocks | tokens | peak GB | estimate | cache GB | export GB | estimate | CPU s | s | estimate |',
  );
  console.log(`|---${'|--:'.repeat(10)}|`);
  const peaks = new Map(names.map((name) => [name, measure(folder, modelOf(ROWS[name].blocks), ROWS[name])]));
  for (const [name, peak] of peaks) if (peak >= LIMIT_BYTES) throw new Error(`${name} went over the limit.`);
  if (Math.abs(peaks.get('wanda-32') / peaks.get('wanda-4') - 1) > SAME_PEAK)
    throw new Error('The peak follows the number of blocks.');
} finally {
  rmSync(folder, { recursive: true });
}
