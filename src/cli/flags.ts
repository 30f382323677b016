// The flags that several commands share, and how they become parts of a recipe.
import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import * as z from 'zod';
import {
  type Calibration,
  type DataSource,
  dataSchema,
  RECIPE_VERSION,
  type Recipe,
  type Step,
  stepSchema,
} from '../protocol/recipe';
import { type EngineSettings, PROVIDERS } from '../protocol/requests';

export interface EngineFlags extends EngineSettings {
  json?: boolean;
  /** In bytes. So is `maxMemory`. */
  cacheLimit?: number;
  maxMemory?: number;
}

export type ReadFlags = Omit<DataSource, 'path'>;

export interface CalibrationFlags extends ReadFlags {
  calibration?: string;
  stats?: string;
}

export interface StepFlags
  extends Pick<Step, 'layers' | 'sparsity' | 'pattern' | 'bits' | 'groupSize' | 'rank' | 'seed'> {
  method?: string[];
  set?: Step['options'];
}

function toNumber(text: string): number {
  const value = text.trim() === '' ? Number.NaN : Number(text.replace(/%$/, ''));
  if (!Number.isFinite(value)) throw new InvalidArgumentError('Expected a number.');
  return text.endsWith('%') ? value / 100 : value;
}

/** A flag that is checked, and described, by the recipe's schema for the same field. */
function field(flags: string, schema: z.ZodType, convert: (text: string) => unknown = toNumber): Option {
  return new Option(flags, schema.description).argParser((text) => {
    const parsed = schema.safeParse(convert(text));
    if (!parsed.success) throw new InvalidArgumentError(`${parsed.error.issues[0].message}.`);
    return parsed.data;
  });
}

export function countFlag(flags: string, description: string): Option {
  return field(flags, dataSchema.shape.samples.describe(description));
}

export function toPath(text: string): string {
  return resolve(text);
}

function addOption(text: string, options: Step['options']): Step['options'] {
  const [, key, value] = /^([^=]+)=(.+)$/.exec(text) ?? [];
  if (key === undefined) throw new InvalidArgumentError('Expected key=value, such as damping=0.05.');
  if (value === 'true' || value === 'false') return { ...options, [key]: value === 'true' };
  return { ...options, [key]: Number.isFinite(Number(value)) ? Number(value) : value };
}

export function addJsonFlag(command: Command): Command {
  return command.option('--json', 'Print one JSON value.');
}

export function timeBudgetFlag(): Option {
  const description = 'The seconds that auto may take. Any other method is refused if it is expected to take longer.';
  return field('--time-budget <seconds>', z.number().positive().describe(description));
}

export function threadsFlag(): Option {
  const schema = dataSchema.shape.samples.unwrap().max(1024);
  return field('--threads <count>', schema.describe('Threads to use. By default, one per core.'));
}

/** Such as 4GB, 3.5G or 512MiB. */
export function toBytes(text: string): number {
  const [, count, prefix, binary] =
    /^(\d+\.?\d*|\.\d+) *(?:([kmgt])(i)?b?|b)$/i.exec(text === '0' ? '0b' : text.trim()) ?? [];
  if (count === undefined) throw new InvalidArgumentError('Expected a size with its unit, such as 4GB or 512MiB.');
  return Math.round(Number(count) * (binary ? 1024 : 1000) ** (prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0));
}

export function addCacheFlags(command: Command): Command {
  return command
    .option('--cache <dir>', 'The folder for cached statistics and results.', toPath)
    .option(
      '--cache-limit <size>',
      'The size past which the entries used longest ago are removed. By default 10GB.',
      toBytes,
    );
}

export function addEngineFlags(command: Command): Command {
  return addCacheFlags(addJsonFlag(command))
    .addOption(threadsFlag())
    .addOption(new Option('--provider <name>', 'What runs the model. It falls back to the CPU.').choices(PROVIDERS))
    .option(
      '--max-memory <size>',
      "The most memory to take, such as 4GB. By default, three quarters of the machine's.",
      toBytes,
    );
}

export function addReadFlags(command: Command): Command {
  const { shape } = dataSchema;
  const toNumbers = (text: string): number[] => text.split(',').map(toNumber);
  return command
    .addOption(field('--samples <count>', shape.samples))
    .addOption(field('--length <tokens>', shape.length))
    .addOption(field('--field <name>', shape.field, String))
    .addOption(field('--encoding <name>', shape.encoding, String))
    .addOption(field('--image-size <pixels>', shape.imageSize))
    .addOption(field('--image-mean <r,g,b>', shape.imageMean, toNumbers))
    .addOption(field('--image-std <r,g,b>', shape.imageStd, toNumbers));
}

export function addCalibrationFlags(command: Command): Command {
  return addReadFlags(command.addOption(field('--calibration <file>', dataSchema.shape.path, toPath)));
}

export function addLayersFlag(command: Command): Command {
  const add = (glob: string, globs: string[] = []): string[] => [...globs, glob];
  return command.option('--layers <glob>', 'A tensor name or a glob; may be repeated. By default, every layer.', add);
}

export function addStepFlags(command: Command, methodIsRequired: boolean): Command {
  const { shape } = stepSchema;
  const toIds = (text: string): string[] => text.split(',').map((id) => id.trim());
  command.addOption(field('--method <id,...>', shape.methods, toIds).makeOptionMandatory(methodIsRequired));
  return addCalibrationFlags(
    addLayersFlag(command)
      .addOption(field('--sparsity <fraction>', shape.sparsity))
      .addOption(field('--pattern <n:m>', shape.pattern, String))
      .addOption(field('--bits <count>', shape.bits))
      .addOption(field('--group-size <columns>', shape.groupSize))
      .addOption(field('--rank <rank>', shape.rank))
      .option(
        '--set <key=value>',
        "A method's own option; may be repeated. id.key reaches one method of several.",
        addOption,
      )
      .addOption(field('--seed <number>', shape.seed.describe('Seeds the methods that draw at random.'))),
  ).option('--stats <file>', 'A statistics file, used instead of running the model.', toPath);
}

export function stepOf({
  layers,
  sparsity,
  pattern,
  bits,
  groupSize,
  rank,
  seed,
  set,
}: StepFlags): Omit<Step, 'methods'> {
  return { layers, sparsity, pattern, bits, groupSize, rank, seed, options: set };
}

export function dataOf(
  path: string | undefined,
  { samples, length, field, encoding, imageSize, imageMean, imageStd }: ReadFlags,
): DataSource {
  return { path, samples, length, field, encoding, imageSize, imageMean, imageStd };
}

export function recipeOf(model: string, flags: CalibrationFlags, steps: Step[] = []): Recipe {
  const calibration: Calibration = { ...dataOf(flags.calibration, flags), stats: flags.stats };
  return { version: RECIPE_VERSION, checkpoint: resolve(model), calibration, steps };
}
