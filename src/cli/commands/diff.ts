import { resolve } from 'node:path';
import type { Command } from 'commander';
import type { TensorDiff } from '../../protocol/reports';
import { withEngine } from '../engine';
import { addJsonFlag, type EngineFlags, recipeOf } from '../flags';
import { print, table } from '../output';
import { addReportFlag } from './report';

function describe(tensors: readonly TensorDiff[]): string {
  const differing = tensors.filter(({ status }) => status !== 'same');
  if (differing.length === 0) return `All ${tensors.length} tensors are the same.`;
  const rows = differing.map(({ name, status, changed }) => [name, status, String(changed)]);
  return `${table(['tensor', 'status', 'values'], rows)}\n\n${differing.length} of ${tensors.length} tensors differ.`;
}

export function addDiff(program: Command): void {
  const command = program
    .command('diff')
    .description('Count the values that differ between two checkpoints, also of different formats.')
    .argument('<a>', 'A file, an index file or a model folder.')
    .argument('<b>', 'Another.');
  addJsonFlag(addReportFlag(command)).action(async (a: string, b: string, flags: EngineFlags & { report?: string }) => {
    const result = await withEngine(flags, async (ask) => {
      if (flags.report) await ask('report', { recipe: recipeOf(a, {}), other: resolve(b), path: flags.report });
      return ask('diff', { a: resolve(a), b: resolve(b) });
    });
    print(flags, result, () => describe(result.tensors));
  });
}
