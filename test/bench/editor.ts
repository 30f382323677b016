// The editor's benchmarks in a real workbench. Give "large" or "pruning" to run one of them.
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { realModel } from '../../scripts/real-models.mjs';
import { root } from '../../scripts/run.mjs';
import { openWorkbench } from '../workbench/support/workbench';
import { benchLarge } from './editor-large';
import { benchPruning } from './editor-pruning';

const BENCHMARKS = { large: benchLarge, pruning: benchPruning };
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);

for (const name of chosen) {
  if (!Object.hasOwn(BENCHMARKS, name)) throw new Error(`There is no benchmark "${name}".`);
  const folder = mkdtempSync(join(tmpdir(), 'sparselens-bench-'));
  const stalls = join(folder, 'stalls.log');
  symlinkSync(realModel('smollm2'), join(folder, 'model.gguf'));
  const workbench = await openWorkbench(folder, {
    companions: [join(root, 'test', 'bench', 'stall-probe')],
    env: { SPARSELENS_STALLS: stalls },
    settings: { 'sparselens.confirmAboveSeconds': 1e6 },
  });
  try {
    await BENCHMARKS[name](workbench, { folder, stalls });
  } finally {
    await workbench.close();
    rmSync(folder, { recursive: true });
  }
}
