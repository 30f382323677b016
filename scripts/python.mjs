// The Python environment of the peers, in .cache/python. The product never needs it.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const folder = resolve(import.meta.dirname, '..', '.cache', 'python');
const executable = process.platform === 'win32' ? join(folder, 'Scripts', 'python.exe') : join(folder, 'bin', 'python');

// llm-compressor pins torch, Transformers and compressed-tensors, so it goes first and chooses them.
const ROUNDS = [
  ['llmcompressor==0.14.0.1'],
  [
    'peft==0.22.0',
    'gguf==0.19.0',
    'onnx==1.24.0',
    'onnxruntime==1.32.0',
    'sentencepiece==0.2.3',
    'threadpoolctl==3.8.0',
  ],
];

export const PYTHON_ENV = {
  ...process.env,
  HF_HUB_OFFLINE: '1',
  HF_HUB_DISABLE_TELEMETRY: '1',
  ORT_DISABLE_TELEMETRY: '1',
};

/** The environment's interpreter, with `extra` packages too. The first call installs about 6 GB. */
export function python(...extra) {
  const run = (command, args) => execFileSync(command, args, { stdio: ['ignore', 2, 2] });
  if (!existsSync(executable)) run('python3', ['-m', 'venv', folder]);
  const record = join(folder, 'installed.txt');
  for (const round of [...ROUNDS, extra]) {
    const installed = existsSync(record) ? readFileSync(record, 'utf8').split('\n') : [];
    if (round.every((name) => installed.includes(name))) continue;
    run(executable, ['-m', 'pip', 'install', ...round]);
    writeFileSync(record, `${round.join('\n')}\n`, { flag: 'a' });
  }
  return executable;
}
