import type { Command } from 'commander';
import type { MethodInfo } from '../../protocol/reports';
import { withEngine } from '../engine';
import { addJsonFlag, type EngineFlags } from '../flags';
import { print } from '../output';

function describe({ id, summary, needs, patterns, options }: MethodInfo): string {
  const lines = Object.entries(options).map(([key, option]) => {
    const choices = option.enum ? ` (${option.enum.join(', ')})` : '';
    return `    ${key}${option.default === undefined ? '' : `=${option.default}`}${choices}: ${option.description}`;
  });
  const masks = patterns.length > 0 ? `; patterns: ${patterns.join(', ')}` : '';
  return [`${id}: ${summary}`, `  needs: ${needs.join(', ')}${masks}`, ...lines].join('\n');
}

export function addMethods(program: Command): void {
  addJsonFlag(program.command('methods').description('List the methods and their options.')).action(
    async (flags: EngineFlags) => {
      const methods = await withEngine(flags, (ask) => ask('methods', {}));
      print(flags, methods, () => methods.map(describe).join('\n\n'));
    },
  );
}
