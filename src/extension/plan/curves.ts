// The command that measures each layer's curve.
import { BIT_LEVELS, describeLevel, PATTERN_LEVELS, SPARSITY_LEVELS } from '../../protocol/levels';
import type { Level } from '../../protocol/recipe';
import type { MethodInfo } from '../../protocol/reports';
import { chooseCalibration, lacksData } from '../commands/calibration';
import { type Command, documentOf } from '../commands/context';
import { measureCurves as measure } from '../measure';
import { showWarnings } from '../messages';
import { pick } from '../prompts';

const KINDS = [
  { label: 'Sparsities', levels: SPARSITY_LEVELS },
  { label: 'N:M patterns', levels: PATTERN_LEVELS },
  { label: 'Bit widths', levels: BIT_LEVELS },
].map((kind) => ({ ...kind, description: kind.levels.map(describeLevel).join(', ') }));

/** The layer-wise methods that can take a dense layer to such a level. */
export function methodsFor(methods: readonly MethodInfo[], { pattern, bits }: Level): MethodInfo[] {
  const takes = ({ kind, patterns }: MethodInfo): boolean =>
    bits ? kind === 'quantize' : kind === 'prune' && patterns.some((made) => (made === 'n:m') === Boolean(pattern));
  return methods.filter((method) => method.scope === 'layer' && method.requires.length === 0 && takes(method));
}

export const measureCurves: Command = async (services, argument) => {
  const document = documentOf(services, argument);
  const levels = (await pick(KINDS, { title: 'Measure a curve for each layer over' }))?.levels;
  if (!levels) return;
  const items = methodsFor(await services.engine.methods(), levels[0]).map((method) => ({
    method,
    label: method.title,
    description: method.id,
    detail: method.summary,
  }));
  const method = (await pick(items, { title: 'The method to try at each level', matchOnDescription: true }))?.method;
  if (!method) return;
  const calibrates = method.needs.some((need) => need !== 'weights');
  if (calibrates && lacksData(document) && !(await chooseCalibration(services, { document }))) return;
  showWarnings(await measure(document, levels, { methods: [method.id] }));
};
