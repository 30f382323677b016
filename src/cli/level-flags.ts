// The flags that name levels: those of a curve, and the pins of a budget.
import { type Command, InvalidArgumentError, Option } from 'commander';
import { BIT_LEVELS, PATTERN_LEVELS, parseLevel, SPARSITY_LEVELS } from '../protocol/levels';
import { type Level, type Pin, stepSchema } from '../protocol/recipe';
import { toBytes } from './flags';

const NAMED_LEVELS = new Map([
  ['sparsities', SPARSITY_LEVELS],
  ['patterns', PATTERN_LEVELS],
  ['bits', BIT_LEVELS],
]);

function toLevel(text: string): Level {
  const level = parseLevel(text);
  if (!level) throw new InvalidArgumentError(`"${text}" is no level. Write a level as 0.5, 50%, 2:4, 4bit or dense.`);
  return level;
}

function addPin(text: string, pins: Pin[] = []): Pin[] {
  const [, layers, level] = /^(.+)=([^=]+)$/.exec(text) ?? [];
  if (layers === undefined) throw new InvalidArgumentError('Expected GLOB=LEVEL, such as "*.0.*=dense".');
  return [...pins, { layers, ...toLevel(level) }];
}

export function levelsFlag(): Option {
  const description = 'Measure a curve over levels such as 0.3,50%,2:4,4bit, or over sparsities, patterns or bits.';
  return new Option('--levels <level,...>', description).argParser((text) =>
    text.split(',').flatMap((part) => NAMED_LEVELS.get(part) ?? toLevel(part)),
  );
}

export function addBudgetFlags(command: Command): Command {
  return command
    .option('--size <size>', `${stepSchema.shape.size.description} Such as 60MB.`, toBytes)
    .option('--pin <glob=level>', 'Hold layers at a level: dense, 0.3, 2:4 or 8bit. May be repeated.', addPin);
}
