import type { Command } from 'commander';
import { withEngine } from '../engine';
import {
  addCalibrationFlags,
  addEngineFlags,
  addLayersFlag,
  type CalibrationFlags,
  type EngineFlags,
  recipeOf,
  toPath,
} from '../flags';
import { print } from '../output';

export function addCalibrate(program: Command): void {
  const command = program
    .command('calibrate')
    .description("Write the Gram matrices of the dense model's layers to a statistics file.")
    .argument('<model>', 'A file, an index file or a model folder.')
    .requiredOption('--out <file>', 'The statistics file to write.', toPath);
  addEngineFlags(addCalibrationFlags(addLayersFlag(command))).action(
    async (model: string, flags: EngineFlags & CalibrationFlags & { out: string; layers?: string[] }) => {
      const { out: path, layers } = flags;
      const result = await withEngine(flags, (ask) =>
        ask('writeStatistics', { recipe: recipeOf(model, flags), layers, path }),
      );
      print(flags, result, () => `Wrote the statistics of ${result.layers.length} layers to ${path}`);
    },
  );
}
