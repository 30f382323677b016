import { resolve } from 'node:path';
import type { Command } from 'commander';
import { formatBytes } from '../../protocol/format';
import type { ModelSummary } from '../../protocol/reports';
import { withEngine } from '../engine';
import { addJsonFlag, type EngineFlags } from '../flags';
import { print, printable, table } from '../output';

function describe({ format, architecture, cannotRun, tensors, problems }: ModelSummary): string {
  const weights = tensors.reduce((sum, { rows, cols }) => sum + rows * cols, 0);
  const layers = tensors.filter(({ compressible }) => compressible).length;
  const rows = tensors.map(({ name, dtype, shape, bytes, compressible }) => [
    name,
    dtype,
    shape.join(' × '),
    formatBytes(bytes),
    compressible ? 'yes' : '',
  ]);
  const summary = `${format}, ${architecture ?? 'no architecture named'}: ${tensors.length} tensors, ${layers} layers, ${weights.toLocaleString('en-US')} values`;
  const notes = [summary, ...(cannotRun ? [cannotRun] : []), ...problems.map((problem) => `problem: ${problem}`)];
  return [table(['tensor', 'type', 'shape', 'size', 'layer'], rows), '', ...notes.map(printable)].join('\n');
}

export function addInspect(program: Command): void {
  addJsonFlag(
    program
      .command('inspect')
      .description("List a checkpoint's tensors.")
      .argument('<model>', 'A file, an index file or a model folder.'),
  ).action(async (model: string, flags: EngineFlags) => {
    const summary = await withEngine(flags, (ask) => ask('inspect', { path: resolve(model) }));
    print(flags, summary, () => describe(summary));
  });
}
