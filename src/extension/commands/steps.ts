// The commands that change steps which are already in the log.
import { describeStep } from '../../protocol/format';
import type { Step } from '../../protocol/recipe';
import { type Argument, type Command, documentOf, layersOf, type Services } from './context';

function rearrange(
  services: Services,
  argument: Argument,
  verb: string,
  change: (steps: Step[], index: number) => Step[],
): Promise<void> | undefined {
  const document = documentOf(services, argument);
  const { steps } = document.recipe;
  const index = steps.indexOf(argument.step as Step);
  if (index < 0) return undefined;
  return document.edit((recipe) => ({ ...recipe, steps: change([...steps], index) }), {
    title: `${verb} ${describeStep(steps[index])}`,
  });
}

export const removeStep: Command = (services, argument) =>
  rearrange(services, argument, 'Remove', (steps, index) => steps.toSpliced(index, 1));

function move(by: number): Command {
  return (services, argument) =>
    rearrange(services, argument, 'Move', (steps, index) =>
      steps.toSpliced(index, 1).toSpliced(Math.max(0, index + by), 0, steps[index]),
    );
}

export const moveStepUp = move(-1);
export const moveStepDown = move(1);

/** A step of its own, so that the layers calibrated after these keep their results. */
export const restoreLayer: Command = (services, argument, selection) => {
  const document = documentOf(services, argument);
  const compressed = new Set(document.state.layers.map(({ name }) => name));
  const layers = layersOf(document, argument, selection).filter((name) => compressed.has(name));
  if (layers.length === 0) return undefined;
  const step: Step = { methods: [], layers };
  return document.edit((recipe) => ({ ...recipe, steps: [...recipe.steps, step] }), {
    title: 'Restore the dense weights',
  });
};

export const runSteps: Command = (services, argument) => documentOf(services, argument).replay();
