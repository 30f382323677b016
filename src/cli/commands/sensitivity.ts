import type { Command } from 'commander';
import { formatFigure } from '../../protocol/format';
import { addClusterFlags } from '../cluster-flags';
import { withEngine } from '../engine';
import {
  addEngineFlags,
  addStepFlags,
  type CalibrationFlags,
  type EngineFlags,
  recipeOf,
  type StepFlags,
  stepOf,
} from '../flags';
import { print, table } from '../output';

export function addSensitivity(program: Command): void {
  const command = program
    .command('sensitivity')
    .description('Measure the damage when each layer alone is compressed; by default with wanda at 50%.')
    .argument('<model>', 'A file, an index file or a model folder.')
    .option('--thorough', "Measure the KL divergence of the model's output instead of the layer's own error.")
    .option('--fisher', 'Estimate that divergence for all layers from one backward sweep.');
  addClusterFlags(addEngineFlags(addStepFlags(command, false))).action(
    async (
      model: string,
      flags: EngineFlags & CalibrationFlags & StepFlags & { thorough?: boolean; fisher?: boolean },
    ) => {
      const step = { methods: flags.method, ...stepOf(flags) };
      const report = await withEngine(flags, (ask) =>
        ask('sensitivity', { recipe: recipeOf(model, flags), step, thorough: flags.thorough, fisher: flags.fisher }),
      );
      const worstFirst = report.layers.toSorted((a, b) => b.sensitivity - a.sensitivity);
      const rows = worstFirst.map(({ name, sensitivity }) => [name, formatFigure(sensitivity)]);
      print(flags, report, () => table(['layer', `${report.measure} (${report.setting})`], rows));
    },
  );
}
