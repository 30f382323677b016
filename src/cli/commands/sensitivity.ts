import type { Command } from 'commander';
import { formatFigure } from '../../protocol/format';
import { describeLevel } from '../../protocol/levels';
import type { Curves } from '../../protocol/plan';
import type { Level } from '../../protocol/recipe';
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
import { levelsFlag } from '../level-flags';
import { print, table } from '../output';

interface SensitivityFlags extends EngineFlags, CalibrationFlags, StepFlags {
  thorough?: boolean;
  fisher?: boolean;
  levels?: Level[];
}

function describeCurves({ measure, method, levels, layers }: Curves): string {
  const rows = layers.map(({ name, curve }) => [name, ...curve.map((at) => (at === null ? '-' : formatFigure(at)))]);
  return table([`${measure} (${method})`, ...levels.map(describeLevel)], rows);
}

export function addSensitivity(program: Command): void {
  const command = program
    .command('sensitivity')
    .description('Measure the damage when each layer alone is compressed; by default with wanda at 50%.')
    .argument('<model>', 'A file, an index file or a model folder.')
    .option('--thorough', "Measure the KL divergence of the model's output instead of the layer's own error.")
    .option('--fisher', 'Estimate that divergence for all layers from one backward sweep.')
    .addOption(levelsFlag());
  addClusterFlags(addEngineFlags(addStepFlags(command, false))).action((model: string, flags: SensitivityFlags) => {
    const { thorough, fisher, levels } = flags;
    const params = {
      recipe: recipeOf(model, flags),
      step: { methods: flags.method, ...stepOf(flags) },
      thorough,
      fisher,
    };
    return withEngine(flags, async (ask) => {
      if (levels) {
        const curves = await ask('curves', { ...params, levels });
        return print(flags, curves, () => describeCurves(curves));
      }
      const report = await ask('sensitivity', params);
      const worstFirst = report.layers.toSorted((a, b) => b.sensitivity - a.sensitivity);
      const rows = worstFirst.map(({ name, sensitivity }) => [name, formatFigure(sensitivity)]);
      return print(flags, report, () => table(['layer', `${report.measure} (${report.setting})`], rows));
    });
  });
}
