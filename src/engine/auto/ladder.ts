// The one-shot steps that `auto` chooses from. docs/auto.md has the experiments behind them.
import type { Step } from '../../protocol/recipe';

/** A step for a damping, by which it trades the fit to the calibration data against the original weights. */
export type Rung = (damping: number) => Step;

/** The fewer tokens there are for each input of the widest layer, the more a fit has to be held back. */
export function usualDamping(widestInput: number, tokens: number): number {
  return Math.min(0.4, Math.max(0.006, (2 * widestInput) / tokens));
}

/** From the best result to the quickest. The last needs no calibration. */
export function ladderFor(asked: Step): Rung[] {
  const quantizes = [asked.bits, asked.groupSize, asked.size].some((setting) => setting !== undefined);
  const givesPattern = asked.pattern !== undefined || asked.sparsity !== undefined;
  const base: Step = { ...asked, options: undefined, ...(givesPattern || quantizes ? {} : { pattern: '2:4' }) };
  const plain = (pruner: string, quantizer: string): Step => ({
    ...base,
    methods: [...(givesPattern || !quantizes ? [pruner] : []), ...(quantizes ? [quantizer] : [])],
  });
  const fitted =
    (pruner: string, target: 'dense' | 'local', weighsOutputs = false): Rung =>
    (damping) => {
      const step = plain(pruner, 'gptq');
      const uses = (id: string): boolean => step.methods.includes(id);
      const rounded = (value: number): number => Number(value.toPrecision(2));
      const options = {
        damping: rounded(damping / (target === 'dense' ? 2 : 8)),
        ...(uses('sparsegpt') || uses('gptq') ? { dampingMode: 'diagonal' } : {}),
        ...(uses('gptq') ? { activationOrder: true, staticGroups: true } : {}),
        ...(uses('kronecker') && !weighsOutputs ? { outputSamples: 0 } : {}),
        ...(target === 'dense' ? { target, targetDamping: rounded(damping) } : {}),
      };
      const allocate = asked.allocate ?? (asked.size === undefined ? undefined : 'dp');
      return { ...step, options, allocate, inputs: target === 'dense' ? 'layers' : 'blocks' };
    };
  return [
    fitted('kronecker', 'dense', true),
    fitted('kronecker', 'dense'),
    fitted('sparsegpt', 'dense'),
    // Slower than the one before, so it is for a statistics file, with which no step can aim at the dense model.
    fitted('kronecker', 'local'),
    fitted('sparsegpt', 'local'),
    () => ({ ...plain('wanda', 'rtn'), inputs: 'dense' }),
    () => ({ ...plain('magnitude', 'rtn'), inputs: undefined }),
  ];
}

export function quickestOf(ladder: readonly Rung[]): Step {
  return ladder[ladder.length - 1](0);
}
