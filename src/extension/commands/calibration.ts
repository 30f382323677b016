// The commands that choose data, and those that measure the model on it.
import { basename, dirname, join, resolve } from 'node:path';
import * as vscode from 'vscode';
import { formatQuality } from '../../protocol/format';
import type { Calibration, DataSource } from '../../protocol/recipe';
import { setting } from '../engine';
import { calibrate, measureSensitivity as measure, measureIfQuick } from '../measure';
import { asText, log, messageOf, showWarnings } from '../messages';
import { askText, pick } from '../prompts';
import { type Argument, type Command, documentOf, layersOf, type OpenDocument, refuse, type Services } from './context';
import { askStep } from './step-form';

const SOURCES = {
  builtIn: { label: '$(book) Built-in text', detail: 'About 16,000 tokens of varied, model-written text.' },
  file: { label: '$(file) A file…', detail: 'Text, JSON Lines, JSON, CSV, Parquet, .npy or .npz.' },
  folder: { label: '$(folder) A folder…', detail: 'Text files, or images with a subfolder for each class.' },
  stats: {
    label: '$(symbol-array) A statistics file…',
    detail: 'Gram matrices from "sparselens calibrate" or your own hooks. Works for any architecture.',
  },
};
type Source = keyof typeof SOURCES;

async function askPath(document: OpenDocument, title: string, folder: boolean): Promise<string | undefined> {
  const defaultUri = vscode.Uri.file(dirname(document.uri.fsPath));
  return (
    await vscode.window.showOpenDialog({ title, defaultUri, canSelectFiles: !folder, canSelectFolders: folder })
  )?.[0].fsPath;
}

/** Pixels have to be normalized as in training, which an ONNX file does not record. */
async function askNormalization(present: DataSource): Promise<DataSource | undefined> {
  const text = await askText(
    {
      title: 'Image normalization',
      prompt:
        'The mean and deviation of each channel, as in "0.485, 0.456, 0.406 / 0.229, 0.224, 0.225". Leave it empty to use the model\'s own, or for arrays that are fed as they are.',
      value:
        present.imageMean && present.imageStd ? `${present.imageMean.join(', ')} / ${present.imageStd.join(', ')}` : '',
    },
    (value) =>
      /^\s*$|^[-\d., ]+\/[\d., ]+$/.test(value) ? undefined : 'Write the means, a slash, and the deviations.',
  );
  if (!text?.trim()) return text === undefined ? undefined : {};
  const [imageMean, imageStd] = text.split('/').map((list) => list.trim().split(/[, ]+/).map(Number));
  return { imageMean, imageStd };
}

async function askData(
  document: OpenDocument,
  title: string,
  offered: readonly Source[],
): Promise<Calibration | undefined> {
  const { input, cannotRun } = document.model;
  const usable = offered.filter(
    (source) => source === 'stats' || (source === 'builtIn' ? input === 'text' : input !== undefined),
  );
  if (usable.length === 0) refuse(cannotRun ?? 'This model cannot be run.');
  const items = usable.map((source) => ({ ...SOURCES[source], source }));
  const source = (await pick(items, { title, placeholder: cannotRun }))?.source;
  if (source === undefined || source === 'builtIn') return source && {};
  const path = await askPath(document, title, source === 'folder');
  if (path === undefined || source === 'stats') return path === undefined ? undefined : { stats: path };
  const reading = input === 'tensors' ? await askNormalization(document.recipe.calibration) : {};
  return reading && { path, ...reading };
}

/** Only a model of text has calibration data by default. */
export function lacksData({ model, recipe: { calibration } }: OpenDocument): boolean {
  return model.input !== 'text' && !calibration.path && !calibration.stats;
}

/** Returns true if the user chose something. The steps so far are run again on it. */
export async function chooseCalibration(services: Services, argument: Argument): Promise<boolean> {
  const document = documentOf(services, argument);
  const chosen = argument.path
    ? { path: argument.path }
    : await askData(document, 'Calibration data', ['builtIn', 'file', 'folder', 'stats']);
  if (!chosen) return false;
  const size = {
    samples: setting<number>('calibration.samples') || undefined,
    length: setting<number>('calibration.length') || undefined,
  };
  const calibration = chosen.stats ? chosen : { ...chosen, ...size };
  // Data that cannot be read is refused now, not at the next step.
  await services.engine.solver.call('calibrate', { recipe: { ...document.recipe, calibration }, cachedOnly: true });
  await document.edit((recipe) => ({ ...recipe, calibration }), {
    title: `Calibrate on ${basename(chosen.stats ?? chosen.path ?? 'the built-in text')}`,
  });
  measureIfQuick(document).catch((error) => log.warn(messageOf(error)));
  return true;
}

export const calibrateLayer: Command = async (services, argument, selection) => {
  const document = documentOf(services, argument);
  if (lacksData(document) && !(await chooseCalibration(services, { document }))) return;
  await calibrate(document, layersOf(document, argument, selection));
};

const MEASURES = [
  { label: 'Quick', detail: "Each layer's own output error when half of its weights are removed.", request: {} },
  {
    label: 'Thorough',
    detail: "How far the model's output moves (KL divergence). Runs the model once for each layer.",
    request: { thorough: true },
  },
  {
    label: 'Fisher',
    detail: "An estimate of how far the model's output moves, for all layers from one backward sweep.",
    request: { fisher: true },
  },
  {
    label: 'Quick, with another method…',
    detail: "Each layer's own output error under a method and setting of your choice.",
  },
];

export const measureSensitivity: Command = async (services, argument) => {
  const document = documentOf(services, argument);
  const picked = argument.step
    ? MEASURES.find(({ request }) => !request)
    : await pick(MEASURES, { title: 'Measure sensitivity' });
  if (!picked) return;
  const offers = (await services.engine.methods())
    .filter(({ scope, requires }) => scope === 'layer' && requires.length === 0)
    .map((method) => ({ method }));
  const step = picked.request
    ? undefined
    : (argument.step ?? (await askStep('sensitivity', 'Sensitivity', offers, services.context.globalState)));
  if (picked.request || step) showWarnings(await measure(document, { ...picked.request, step }));
};

export const evaluate: Command = async (services, argument) => {
  const document = documentOf(services, argument);
  const media = services.context.asAbsolutePath('media');
  const isSample = resolve(document.model.path) === join(media, 'sample-model');
  const path = argument.path ?? (isSample ? join(media, 'sample-model-eval.txt') : undefined);
  const data = path ? { path } : await askData(document, 'Data to evaluate on', ['file', 'folder', 'builtIn']);
  if (!data) return undefined;
  const samples = document.model.input === 'text' ? setting<number>('evaluation.windows') || undefined : undefined;
  const evaluation = await document.evaluate({ ...data, samples });
  const { dense, compressed, warnings } = evaluation;
  const seen =
    compressed && data.path === document.recipe.calibration.path
      ? ' This is also the calibration data, which flatters the result.'
      : '';
  for (const warning of warnings) log.warn(warning);
  void vscode.window.showInformationMessage(asText(`${formatQuality(dense, compressed)}.${seen}`));
  return evaluation;
};
