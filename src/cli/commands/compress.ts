// `compress` and `run` differ only in where the recipe comes from.
import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import {
  describeOptions,
  describeStep,
  formatCost,
  formatDuration,
  formatFigure,
  formatPercent,
} from '../../protocol/format';
import { type Recipe, type Step, stepSchema } from '../../protocol/recipe';
import type { LayerReport } from '../../protocol/reports';
import { RequestFailed } from '../../protocol/rpc';
import { addClusterFlags } from '../cluster-flags';
import { type Ask, withEngine } from '../engine';
import {
  addEngineFlags,
  addStepFlags,
  type CalibrationFlags,
  type EngineFlags,
  recipeOf,
  type StepFlags,
  stepOf,
  timeBudgetFlag,
  toPath,
} from '../flags';
import { addBudgetFlags } from '../level-flags';
import { print, table } from '../output';
import { addReportFlag } from './report';

interface TargetFlags extends EngineFlags {
  out: string;
  format?: string;
  report?: string;
  timeBudget?: number;
}

type CompressFlags = TargetFlags &
  CalibrationFlags &
  StepFlags &
  Pick<Step, 'allocate' | 'inputs' | 'revertIfWorse' | 'size'> & { method: string[]; pin?: Step['pins'] };

/** A run that is expected to take more says so first. */
const LONG_RUN_SECONDS = 10;
const LARGE_RUN_BYTES = 1e9;

function describe(layers: readonly LayerReport[], out: string, chosen: readonly Step[] = []): string {
  const rows = layers.map((layer) => [
    layer.name,
    layer.method,
    layer.structure,
    formatPercent(layer.sparsity),
    formatFigure(layer.error),
    layer.bitsPerWeight.toFixed(2),
    layer.seconds.toFixed(3),
  ]);
  const error = layers.every(({ errorKind }) => errorKind === 'output') ? 'error' : 'weight error';
  const steps = chosen.map(
    (step, index) => `${index + 1}. ${[describeStep(step), ...describeOptions(step)].join(', ')}`,
  );
  return [
    table(['layer', 'method', 'result', 'sparsity', error, 'bits/weight', 'seconds'], rows),
    ...(steps.length > 0 ? [['The steps that were chosen:', ...steps].join('\n')] : []),
    `Wrote ${out}`,
  ].join('\n\n');
}

async function runRecipe(ask: Ask, recipe: Recipe, flags: TargetFlags, solveOnGrid: boolean): Promise<void> {
  const { out: path, format } = flags;
  const report = flags.report && { recipe, path: flags.report, exported: { path, format, solveOnGrid } };
  if (report) await ask('report', { ...report, checkOnly: true });
  const estimate = await ask('estimate', { recipe, target: { path, format, solveOnGrid } });
  if (flags.timeBudget !== undefined && !estimate.budgeted && estimate.seconds > flags.timeBudget) {
    throw new RequestFailed(
      `This takes about ${formatDuration(estimate.seconds)}, more than the time budget. --method auto chooses what fits.`,
      true,
    );
  }
  if (estimate.seconds > LONG_RUN_SECONDS || estimate.bytes > LARGE_RUN_BYTES)
    console.error(`This takes ${formatCost(estimate)}.`);
  const result = await ask('export', { recipe, target: { path, format, solveOnGrid } });
  if (report) await ask('report', { ...report, recipe: { ...recipe, steps: result.steps ?? recipe.steps } });
  print(flags, result, () => describe(result.layers, path, result.steps));
}

function addTargetFlags(command: Command): Command {
  return addEngineFlags(
    addReportFlag(addClusterFlags(command))
      .requiredOption('--out <path>', 'The file or folder to write.', toPath)
      .option('--format <id>', "The format to write. By default the input's own, holding dense equivalents."),
  );
}

export function addCompress(program: Command): void {
  const command = program
    .command('compress')
    .description('Compress a model and write the result.')
    .argument('<model>', 'A file, an index file or a model folder.');
  addBudgetFlags(addStepFlags(command, true));
  for (const name of ['allocate', 'inputs'] as const) {
    const schema = stepSchema.shape[name];
    command.addOption(new Option(`--${name} <how>`, schema.description).choices(schema.unwrap().options));
  }
  command.addOption(timeBudgetFlag());
  command.option('--revert-if-worse', stepSchema.shape.revertIfWorse.description);
  addTargetFlags(command).action((model: string, flags: CompressFlags) => {
    const step = {
      methods: flags.method,
      ...stepOf(flags),
      ...(flags.timeBudget !== undefined &&
        flags.method.includes('auto') && { options: { ...flags.set, timeBudget: flags.timeBudget } }),
      allocate: flags.allocate,
      size: flags.size,
      pins: flags.pin,
      inputs: flags.inputs,
      revertIfWorse: flags.revertIfWorse,
    };
    return withEngine(flags, (ask) => runRecipe(ask, recipeOf(model, flags, [step]), flags, true));
  });
}

export function addRun(program: Command): void {
  const command = program
    .command('run')
    .description('Run a saved recipe and write the result.')
    .argument('<recipe>', 'A .sparselens.json file.');
  addTargetFlags(command).action((path: string, flags: TargetFlags) =>
    withEngine(flags, async (ask) => runRecipe(ask, await ask('readRecipe', { path: resolve(path) }), flags, false)),
  );
}
