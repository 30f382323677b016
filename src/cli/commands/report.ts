import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { LAYER_VIEWS, MODEL_VIEWS, type ReportRequest } from '../../protocol/compare';
import { withEngine } from '../engine';
import { addEngineFlags, addReadFlags, countFlag, dataOf, type EngineFlags, type ReadFlags, toPath } from '../flags';
import { print, printable } from '../output';

interface ReportFlags extends EngineFlags, ReadFlags, Pick<ReportRequest, 'view' | 'layer'> {
  out: string;
  data?: string;
  windows?: number;
}

export function addReportFlag(command: Command): Command {
  return command.option('--report <file>', 'Also write a report: .html, .csv, or .png for the model map.', toPath);
}

export function addReport(program: Command): void {
  const view = new Option('--view <name>', 'For a .png. By default the map, or the error of --layer.');
  const command = program
    .command('report')
    .description("Write a report of a recipe's results: a page, a table or a picture.")
    .argument('<recipe>', 'A .sparselens.json file.')
    .requiredOption('--out <file>', 'The file to write: .html, .csv or .png.', toPath)
    .option('--layer <name>', 'For a .png: the layer to draw. By default, the one with the largest error.')
    .addOption(view.choices([...MODEL_VIEWS, ...LAYER_VIEWS]))
    .option('--data <file>', 'For an .html: also measure the quality on this data.', toPath)
    .addOption(countFlag('--windows <count>', 'Take only the first windows of --data.'));
  addEngineFlags(addReadFlags(command)).action(async (file: string, flags: ReportFlags) => {
    const { out: path, view, layer } = flags;
    const data = flags.data ? dataOf(flags.data, { ...flags, samples: flags.windows ?? flags.samples }) : undefined;
    const result = await withEngine(flags, async (ask) =>
      ask('report', { recipe: await ask('readRecipe', { path: resolve(file) }), path, view, layer, data }),
    );
    print(flags, result, () => `Wrote ${printable(path)}`);
  });
}
