import { resolve } from 'node:path';
import type { Command } from 'commander';
import { formatQuality } from '../../protocol/format';
import { RECIPE_SUFFIX } from '../../protocol/recipe';
import { withEngine } from '../engine';
import {
  addEngineFlags,
  addReadFlags,
  countFlag,
  dataOf,
  type EngineFlags,
  type ReadFlags,
  recipeOf,
  toPath,
} from '../flags';
import { print } from '../output';

interface EvalFlags extends EngineFlags, ReadFlags {
  data: string;
  windows?: number;
  dense?: string;
}

export function addEval(program: Command): void {
  const command = program
    .command('eval')
    .description('Measure perplexity, accuracy, or the distance from the dense output.')
    .argument('<model>', `A file, an index file, a model folder, or a recipe (${RECIPE_SUFFIX}).`)
    .requiredOption('--data <file>', 'The data to evaluate on.', toPath)
    .addOption(countFlag('--windows <count>', 'Take only the first windows. The same as --samples.'))
    .option('--dense <model>', 'The uncompressed model, to be measured beside this one.', toPath);
  addEngineFlags(addReadFlags(command)).action(async (model: string, flags: EvalFlags) => {
    const data = dataOf(flags.data, { ...flags, samples: flags.windows ?? flags.samples });
    const { dense, compressed, warnings } = await withEngine(flags, async (ask) => {
      const recipe = model.toLowerCase().endsWith(RECIPE_SUFFIX)
        ? await ask('readRecipe', { path: resolve(model) })
        : recipeOf(model, {});
      return ask('evaluate', { recipe, data, dense: flags.dense });
    });
    print(flags, compressed ? { ...compressed, dense, warnings } : { ...dense, warnings }, () =>
      formatQuality(dense, compressed),
    );
  });
}
