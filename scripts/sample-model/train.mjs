// Trains media/sample-model again, in the peers' Python environment.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { PYTHON_ENV, python } from '../python.mjs';

execFileSync(python(), ['-B', join(import.meta.dirname, 'train.py')], {
  stdio: 'inherit',
  env: { ...PYTHON_ENV, OMP_NUM_THREADS: '1', TOKENIZERS_PARALLELISM: 'false' },
});
