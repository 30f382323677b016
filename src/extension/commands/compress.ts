// The commands that add a step.
import * as vscode from 'vscode';
import { describeLayers, describeStep, formatCost } from '../../protocol/format';
import type { Recipe, Step } from '../../protocol/recipe';
import type { LayerState, MethodInfo } from '../../protocol/reports';
import { setting } from '../engine';
import { calibrate, findStatistics } from '../measure';
import { asText } from '../messages';
import { chooseCalibration, lacksData } from './calibration';
import { type Argument, type Command, documentOf, layersOf, type OpenDocument, type Services } from './context';
import { askStep, type Offer } from './step-form';

const FORMS = {
  prune: { title: 'Prune', kinds: ['prune', 'refine'] },
  quantize: { title: 'Quantize', kinds: ['quantize', 'refine'] },
  compress: { title: 'Compress', kinds: ['prune', 'quantize', 'refine'] },
};

function buildsOn(method: MethodInfo, earlier: readonly LayerState[]): boolean {
  return earlier.every(({ parts }) => parts.every((part) => method.accepts.includes(part)));
}

function offersFor(methods: readonly MethodInfo[], earlier: readonly LayerState[]): Offer[] {
  const present = earlier.length === 1 ? `${earlier[0].structure} ${earlier[0].method}` : 'the earlier results';
  return methods
    .filter((method) =>
      method.requires.every((part) => buildsOn(method, earlier) && earlier.some(({ parts }) => parts.includes(part))),
    )
    .map((method) => ({
      method,
      earlier: earlier[0]?.structure,
      remark:
        earlier.length === 0 ? undefined : asText(`${buildsOn(method, earlier) ? 'builds on' : 'replaces'} ${present}`),
    }));
}

function isCalibrated({ state }: OpenDocument, layer: string): boolean {
  return state.statistics.some(({ name }) => name === layer);
}

/** Before a long run or any training, shows its time, memory and disk. Returns false if the user backs out. */
export async function confirmed(
  document: OpenDocument,
  recipe: Recipe,
  title: string,
  trains: boolean,
): Promise<boolean> {
  const estimate = await document.work.run('estimate', { recipe }, { title });
  const { seconds, layers, warnings } = estimate;
  if (!trains && seconds <= setting<number>('confirmAboveSeconds')) return true;
  const cost = `This takes ${formatCost(estimate)} for ${layers} ${layers === 1 ? 'layer' : 'layers'}.`;
  const kept = trains ? 'the next run resumes from there' : 'finished layers are kept for the next run';
  const detail = [cost, `You can cancel at any time; ${kept}.`, ...warnings].join('\n\n');
  return (await vscode.window.showInformationMessage(`${title}?`, { modal: true, detail }, 'Run')) === 'Run';
}

async function addStep(
  services: Services,
  form: keyof typeof FORMS,
  document: OpenDocument,
  layers: string[] | undefined,
  given?: Step,
): Promise<void> {
  const { title: verb, kinds } = FORMS[form];
  const methods = await services.engine.methods();
  const earlier = document.state.layers.filter(({ name }) => layers?.includes(name) ?? true);
  const subject = layers ? describeLayers({ layers }) : 'the model';
  const listed = methods.filter(({ kind }) => kinds.includes(kind));
  // For the whole model, having the method chosen is the best start. On a few layers, people try methods themselves.
  if (!layers) listed.sort((a, b) => Number(b.chooses ?? false) - Number(a.chooses ?? false));
  const offers = offersFor(listed, earlier);
  const asked = given ?? (await askStep(form, asText(`${verb} ${subject}`), offers, services.context.globalState));
  if (!asked) return;
  const first = methods.find(({ id }) => id === asked.methods[0]);
  if (lacksData(document) && !given && first?.needs.some((need) => need !== 'weights')) {
    if (!(await chooseCalibration(services, { document }))) return;
  }
  const step: Step = {
    layers,
    // Picked layers share the dense model's cached statistics, so that trying a method is quick.
    inputs: layers ? 'dense' : asked.options?.target === 'dense' ? 'layers' : 'blocks',
    fromDense: first && !buildsOn(first, earlier) ? true : undefined,
    ...asked,
  };
  const title = `${verb} ${subject}: ${describeStep(step)}`;
  const withStep = (recipe: Recipe): Recipe => ({ ...recipe, steps: [...recipe.steps, step] });
  const trains = methods.some(({ id, scope }) => scope === 'model' && step.methods.includes(id));
  if (!given && !(await confirmed(document, withStep(document.recipe), title, trains))) return;
  if (layers?.length === 1) document.select(layers[0]);
  if (layers && !lacksData(document) && !layers.every((name) => isCalibrated(document, name)))
    await calibrate(document, layers);
  await document.edit(withStep, { title, trains, canStopEarly: trains || layers?.length === 1 });
  await findStatistics(document);
}

function onLayers(form: keyof typeof FORMS): Command {
  return (services: Services, argument: Argument, selection) => {
    const document = documentOf(services, argument);
    return addStep(services, form, document, layersOf(document, argument, selection), argument.step);
  };
}

export const pruneLayer = onLayers('prune');
export const quantizeLayer = onLayers('quantize');

export const compressModel: Command = (services, argument) =>
  addStep(services, 'compress', documentOf(services, argument), undefined, argument.step);
