// Prints a table of docs/methods.md: the layer-wise methods on SmolLM2-135M, or with `training` as the first argument the
// whole-model methods on stories260K. Further arguments are rows to run alone: numbers, or flags such as "cast --seed 1".
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { realModel } from '../../scripts/real-models.mjs';
import { root } from '../../scripts/run.mjs';

/** A row with `--inputs` calibrates as it goes; the others read the dense model's statistics from a file. */
const ROWS = [
  'magnitude --pattern 2:4',
  'wanda --pattern 2:4',
  'nowag --pattern 2:4',
  'wanda,optima --pattern 2:4',
  'sparsegpt --pattern 2:4',
  'obc --pattern 2:4 --layers *attn* then sparsegpt --pattern 2:4 --layers *ffn*',
  'alps --pattern 2:4',
  'armor --pattern 2:4',
  'wanda,targeted-low-rank --pattern 2:4 --rank 16',
  'hassle-free --pattern 2:4 --rank 16 --set variant=svd --set iterations=10',
  'slim --pattern 2:4 --bits 4',
  'sparsegpt,gptq --pattern 2:4 --bits 4',
  'sparc --sparsity 0.5',
  'osscar --sparsity 0.25',
  'rtn --bits 4',
  'gptq --bits 4',
  'gptq --bits 4 --set activationOrder=true --set dampingMode=diagonal',
  'obq --bits 4 --layers *attn* then gptq --bits 4 --layers *ffn*',
  'wanda --sparsity 0.5 --inputs blocks',
  'sparsegpt --sparsity 0.5 --inputs blocks',
  'wanda --pattern 2:4 --inputs blocks',
  'sparsegpt --pattern 2:4 --inputs blocks',
  'sparsegpt --pattern 2:4 --inputs layers --set target=dense --set dampingMode=diagonal --set damping=0.1',
  'gptq --bits 4 --inputs blocks',
];

/** Each follows the layer-wise rows that it is to be compared with. */
const TRAINING_ROWS = [
  'magnitude --pattern 2:4',
  'wanda --pattern 2:4',
  'sparsegpt --pattern 2:4',
  'alps --pattern 2:4',
  'susi --pattern 2:4',
  'maskpro --pattern 2:4',
  'hyperprune --pattern 2:4',
  'alps,distill --pattern 2:4',
  'snows --pattern 2:4',
  'cast --pattern 2:4',
  'wanda,ra-sparc --pattern 2:4',
  'wanda,ra-sparc --pattern 2:4 --set adapter=lora',
  'slim --pattern 2:4',
  'slim,slim-ft --pattern 2:4',
  'wanda --sparsity 0.6',
  'alps --sparsity 0.6',
  'leap --sparsity 0.6',
  'losa --sparsity 0.6',
];

const shared = (...parts) => join(root, '..', 'shared', ...parts);
const training = process.argv[2] === 'training';
const chosen = process.argv.slice(training ? 3 : 2);
const { rows, model, denseBits, calibration, evaluation } = training
  ? {
      rows: TRAINING_ROWS,
      model: shared('data', 'models', 'stories260K', 'stories260K.gguf'),
      denseBits: 32,
      calibration: [
        '--calibration',
        shared('reference', 'stories-calibration.txt'),
        '--samples',
        '128',
        '--length',
        '128',
      ],
      evaluation: ['--data', shared('reference', 'stories-eval.txt'), '--length', '128'],
    }
  : {
      rows: ROWS,
      model: realModel('smollm2'),
      denseBits: 16,
      calibration: ['--calibration', shared('data', 'text', 'c4-sample.txt'), '--samples', '32', '--length', '512'],
      evaluation: ['--data', shared('data', 'text', 'wiki.test.raw'), '--length', '512', '--windows', '16'],
    };
const cli = join(root, 'dist', 'cli.js');
const stats = join(root, '.cache', 'smollm2-statistics.safetensors');

/** Runs a command on one thread. Its processor time, unlike its wall time, lets rows run side by side. */
function sparselens(folder, ...args) {
  const usage = join(folder, 'usage');
  const onExit = `import { writeFileSync as write } from 'node:fs';
    process.on('exit', () => write(${JSON.stringify(usage)}, JSON.stringify(process.cpuUsage())));`;
  const node = ['--import', `data:text/javascript,${encodeURIComponent(onExit)}`, cli];
  const flags = ['--json', '--threads', '1', '--cache', join(folder, 'cache')];
  const output = execFileSync(process.execPath, [...node, ...args, ...flags], { stdio: ['ignore', 'pipe', 'inherit'] });
  const { user, system } = JSON.parse(readFileSync(usage, 'utf8'));
  return { ...JSON.parse(output), seconds: (user + system) / 1e6 };
}

function measure(row, folder, layers) {
  const sequential = training || row.includes('--inputs');
  if (!sequential && !existsSync(stats)) sparselens(folder, 'calibrate', model, ...calibration, '--out', stats);
  const bits = new Map();
  let [compressed, seconds] = [model, 0];
  for (const [index, step] of row.split(' then ').entries()) {
    const out = join(folder, `${index}.gguf`);
    const data = sequential ? calibration : ['--stats', stats];
    const run = sparselens(folder, 'compress', compressed, '--method', ...step.split(' '), ...data, '--out', out);
    for (const { name, bitsPerWeight } of run.layers) bits.set(name, bitsPerWeight);
    [compressed, seconds] = [out, seconds + run.seconds];
  }
  const total = (weigh) => layers.reduce((sum, { name, rows, cols }) => sum + rows * cols * weigh(name), 0);
  const bitsPerWeight = total((name) => bits.get(name) ?? denseBits) / total(() => 1);
  const { perplexity } = sparselens(folder, 'eval', compressed, ...evaluation);
  const label = `\`${row.replace(' then ', '`, then `')}\``;
  return [label, Number(perplexity.toPrecision(4)), bitsPerWeight.toFixed(2), seconds.toFixed(0)];
}

const { tensors } = JSON.parse(execFileSync(process.execPath, [cli, 'inspect', model, '--json']));
const layers = tensors.filter(({ compressible }) => compressible);
console.log('| `--method` | perplexity | bits per weight | CPU seconds |\n|---|--:|--:|--:|');
for (const row of chosen.length > 0 ? chosen.map((given) => rows[given - 1] ?? given) : rows) {
  const folder = mkdtempSync(join(tmpdir(), 'sparselens-table-'));
  try {
    console.log(`| ${measure(row, folder, layers).join(' | ')} |`);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
