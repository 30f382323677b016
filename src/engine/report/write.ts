import { existsSync, realpathSync, writeFileSync } from 'node:fs';
import { extname } from 'node:path';
import { writeAtomically } from '../../base/atomic';
import { explainFileError, InputError } from '../../base/errors';
import { type Monitor, partOf } from '../../base/monitor';
import type { Model } from '../../models/model';
import { type LayerView, REPORT_FORMATS, type ReportRequest } from '../../protocol/compare';
import { formatValue, methodName } from '../../protocol/format';
import { CONTROL } from '../../protocol/rpc';
import { evaluate } from '../evaluate';
import { checkTarget } from '../export/target';
import type { OpenModels } from '../open-models';
import { selectLayers } from '../selection';
import { cachedDenseStatistics, calibrate, prepareSource } from '../statistics/cached';
import { viewHandlers } from '../views/requests';
import { DENSE } from '../weights';
import type { Workspace } from '../workspace';
import { csvOf } from './csv';
import { pngOf } from './figure';
import { type Findings, htmlOf } from './html';
import { layerFigure, type Viewer } from './layer-figure';
import { chartFigure, mapFigure } from './model-figures';
import { errorTitleOf, layerRefOf, type Outcome, outcomeOf, worstFirst } from './outcome';

const WORST_LAYERS = 3;
const PAGE_FIGURE = { width: 436, height: 290 };
const PNG_FIGURE = { width: 960, height: 640 };
const CALIBRATED_VIEWS: readonly LayerView[] = ['nowag', 'wanda', 'obs'];

interface Job {
  readonly workspace: Workspace;
  readonly request: ReportRequest;
  readonly outcome: Outcome;
  readonly viewer: Viewer;
  readonly monitor: Monitor;
}

function formatOf({ path, view, layer, data }: ReportRequest): (typeof REPORT_FORMATS)[number] {
  const format = REPORT_FORMATS.find((ending) => extname(path).toLowerCase() === `.${ending}`);
  if (!format) throw new InputError(`A report's name must end in .html, .csv or .png, and ${path} does not.`);
  if (format !== 'png' && (view ?? layer) !== undefined)
    throw new InputError('A view or a layer can be chosen for a .png only.');
  if (format !== 'html' && data) throw new InputError('Only an .html report holds the measured quality.');
  if (layer !== undefined && (view === 'map' || view === 'chart'))
    throw new InputError(`The ${view} shows every layer. Leave the layer out, or choose another view.`);
  return format;
}

/** The path to write, with links followed. */
function checkedPath(models: Model[], { path, recipe, data, exported }: ReportRequest): string {
  const real = (file: string): string => (existsSync(file) ? realpathSync(file) : file);
  try {
    for (const { checkpoint } of models) checkTarget(checkpoint, path, false);
  } catch (error) {
    throw explainFileError(error, 'write', path);
  }
  if ([recipe.calibration.path, data?.path, exported?.path].some((used) => used && real(used) === real(path)))
    throw new InputError(`${path} is the data or the output of this run. Choose another path for the report.`);
  return real(path);
}

function layerNamed(model: Model, pattern: string): string {
  const layers = selectLayers(model, [pattern]);
  if (layers.length > 1) throw new InputError(`"${pattern}" matches ${layers.length} layers, and a picture shows one.`);
  return layers[0].name;
}

async function pictureOf({ workspace, request, outcome, viewer, monitor }: Job): Promise<Uint8Array> {
  const name = request.layer === undefined ? worstFirst(outcome)[0]?.name : layerNamed(workspace.model, request.layer);
  if (name === undefined) throw new InputError('No layer has changed, so name the layer to draw.');
  const layer = outcome.layers.get(name);
  const view = request.view ?? (request.layer === undefined ? 'map' : layer ? 'error' : 'weights');
  if (view === 'map' || view === 'chart')
    return pngOf(
      (view === 'map' ? mapFigure : chartFigure)(outcome),
      outcome.title,
      `${errorTitleOf(outcome)} per layer`,
    );
  const ref = layerRefOf(outcome, name);
  if (CALIBRATED_VIEWS.includes(view)) {
    await prepareSource(workspace, monitor);
    await calibrate(workspace, [workspace.model.tensor(name)], monitor);
    ref.statistics = cachedDenseStatistics(workspace).find((known) => known.name === name)?.statistics;
  }
  const figure = await layerFigure(viewer, ref, {
    view,
    masked: layer?.parts.includes('mask') ?? false,
    ...PNG_FIGURE,
  });
  const result = layer && ` · ${methodName(layer)} · ${layer.errorKind} error ${formatValue(layer.error)}`;
  return pngOf(figure, name, `${outcome.title}${result ?? ''}`);
}

async function pageOf({ workspace, request, outcome, viewer, monitor }: Job, warnings: Set<string>): Promise<string> {
  const { model, cache, calibration } = workspace;
  const { data } = request;
  const measured = data && (await evaluate(cache, { model, results: DENSE }, outcome.compressed, data, monitor));
  if (data && data.path === calibration.path && outcome.steps.some(({ inputs }) => inputs))
    monitor.warn('The quality was measured on the calibration data, which flatters the result.');
  const worst: Findings['worst'][number][] = [];
  for (const layer of worstFirst(outcome).slice(0, WORST_LAYERS)) {
    monitor.progress(1, 'Drawing');
    const masked = layer.parts.includes('mask');
    const draw = (view: LayerView): ReturnType<typeof layerFigure> =>
      layerFigure(viewer, layerRefOf(outcome, layer.name), { view, masked, ...PAGE_FIGURE });
    worst.push({ layer, figures: [await draw(masked ? 'mask' : 'change'), await draw('error')] });
  }
  const evaluation = measured ? { ...measured, warnings: [] } : request.evaluation;
  return htmlOf(outcome, { calibration, evaluation, worst, warnings: [...warnings, ...(evaluation?.warnings ?? [])] });
}

export async function writeReport(
  workspace: Workspace,
  models: OpenModels,
  request: ReportRequest,
  outer: Monitor,
): Promise<void> {
  const format = formatOf(request);
  const other = request.other === undefined ? undefined : await models.get(request.other);
  const path = checkedPath([workspace.model, ...(other ? [other] : [])], request);
  if (request.layer !== undefined) layerNamed(workspace.model, request.layer);
  if (request.checkOnly) return;
  const warnings = new Set<string>();
  const monitor: Monitor = {
    ...outer,
    warn(message) {
      warnings.add(message);
      outer.warn(message);
    },
  };
  const outcome = await outcomeOf(workspace, request, other, partOf(monitor, 0, 0.5));
  const viewer = { views: viewHandlers(models, workspace.cache), call: { control: () => CONTROL.run, emit() {} } };
  const job = { workspace, request, outcome, viewer, monitor: partOf(monitor, 0.5, 1) };
  const content = format === 'csv' ? csvOf(outcome) : await (format === 'png' ? pictureOf(job) : pageOf(job, warnings));
  await writeAtomically(path, (partial) => writeFileSync(partial, content));
}
