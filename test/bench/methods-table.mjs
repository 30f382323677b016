// Prints the table of docs/methods.md: every method on all of SmolLM2-135M. Arguments choose rows by number.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { realModel } from '../../scripts/real-models.mjs';
import { root } from '../../scripts/run.mjs';

const ROWS = [
  'magnitude --pattern 2:4',
  'wanda --pattern 2:4',
  'nowag --pattern 2:4 --inputs dense',
  'wanda,optima --pattern 2:4',
  'sparsegpt --pattern 2:4',
  'sparsegpt --pattern 2:4 --set dampingMode=diagonal --set damping=0.1 --set target=dense',
  'obc --pattern 2:4 --inputs dense',
  'alps --pattern 2:4',
  'armor --pattern 2:4 --inputs dense',
  'wanda,targeted-low-rank --pattern 2:4 --rank 16',
  'hassle-free --pattern 2:4 --rank 16 --set variant=svd --set iterations=10',
  'slim --pattern 2:4 --bits 4',
  'sparsegpt,gptq --pattern 2:4 --bits 4',
  'wanda --sparsity 0.5',
  'sparsegpt --sparsity 0.5',
  'sparc --sparsity 0.5',
  'osscar --sparsity 0.25',
  'rtn --bits 4',
  'gptq --bits 4',
  'obq --bits 4 --inputs dense',
];
const WITHOUT_DATA = /^(magnitude|rtn|sparc) /;

const text = (name) => join(root, '..', 'shared', 'data', 'text', name);
const CALIBRATION = ['--calibration', text('c4-sample.txt'), '--samples', '32', '--length', '512'];
const EVALUATION = ['--data', text('wiki.test.raw'), '--length', '512', '--windows', '16'];

/** Runs a command on one thread with an empty cache. Its processor time, unlike its wall time, allows rows side by side. */
function sparselens(folder, ...args) {
  const usage = join(folder, 'usage');
  const onExit = `import { writeFileSync as write } from 'node:fs';
    process.on('exit', () => write(${JSON.stringify(usage)}, JSON.stringify(process.cpuUsage())));`;
  const node = ['--import', `data:text/javascript,${encodeURIComponent(onExit)}`, join(root, 'dist', 'cli.js')];
  const flags = ['--json', '--threads', '1', '--cache', join(folder, 'cache')];
  const output = JSON.parse(
    execFileSync(process.execPath, [...node, ...args, ...flags], { stdio: ['ignore', 'pipe', 'inherit'] }),
  );
  const { user, system } = JSON.parse(readFileSync(usage, 'utf8'));
  return { ...output, seconds: (user + system) / 1e6 };
}

function measure(row, folder) {
  const [model, out] = [realModel('smollm2'), join(folder, 'compressed.gguf')];
  const data = WITHOUT_DATA.test(row) ? [] : CALIBRATION;
  const { layers, seconds } = sparselens(
    folder,
    'compress',
    model,
    '--method',
    ...row.split(' '),
    ...data,
    '--out',
    out,
  );
  const { tensors } = JSON.parse(
    execFileSync(process.execPath, [join(root, 'dist', 'cli.js'), 'inspect', model, '--json']),
  );
  const all = tensors.filter(({ compressible }) => compressible);
  const bitsOf = (name) => layers.find((layer) => layer.name === name)?.bitsPerWeight ?? 16;
  const total = (weigh) => all.reduce((sum, { name, rows, cols }) => sum + rows * cols * weigh(name), 0);
  const { perplexity } = sparselens(folder, 'eval', out, ...EVALUATION);
  return [
    `\`${row}\``,
    Number(perplexity.toPrecision(4)),
    (total(bitsOf) / total(() => 1)).toFixed(2),
    seconds.toFixed(0),
  ];
}

const chosen = process.argv.length > 2 ? process.argv.slice(2).map((number) => ROWS[number - 1]) : ROWS;
console.log('| `--method` | perplexity | bits per weight | CPU seconds |\n|---|--:|--:|--:|');
for (const row of chosen) {
  const folder = mkdtempSync(join(tmpdir(), 'sparselens-table-'));
  try {
    console.log(`| ${measure(row, folder).join(' | ')} |`);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
