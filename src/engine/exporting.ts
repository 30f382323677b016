// A recipe's way to a file: refuse early, apply, write.

import { extname } from 'node:path';
import { collectBefore } from '../base/memory';
import { type Monitor, partOf } from '../base/monitor';
import { sum } from '../base/sum';
import { methodById } from '../methods/table';
import type { Model, ModelTensor } from '../models/model';
import type { Step } from '../protocol/recipe';
import type { ExportChoice, LayerReport } from '../protocol/reports';
import type { ExportTarget } from '../protocol/requests';
import { applySteps } from './apply';
import { checkExport, exportModel } from './export/export';
import type { Exporter, Plan, Results } from './export/exporter';
import { EXPORTERS, exporterFor } from './export/table';
import { resultBytes } from './footprint';
import { type PlannedRecipe, planSteps } from './plan';
import type { Writing } from './room';
import { loadResult } from './stored';
import type { Handles } from './weights';
import { appliedBefore } from './working';
import type { Workspace } from './workspace';

/** A name with one of these promises a format. */
const CONVERTIBLE_ENDINGS = ['.safetensors', '.gguf', '.onnx'];

function resultsOf({ model, cache }: Workspace, handles: Handles): Results {
  return {
    names: new Set(handles.keys()),
    get(name) {
      collectBefore(4 * model.tensor(name).rows * model.tensor(name).cols);
      return loadResult(cache, handles.get(name) as string);
    },
  };
}

/** The step with the format's grid as its defaults, if one of its methods can solve on a given grid. */
function onGrid(step: Step, { gridDefaults }: Exporter): Step {
  const methods = step.methods.map(methodById);
  const quantizes = step.bits !== undefined || methods.some(({ kind }) => kind === 'quantize');
  const keys = methods.flatMap(({ options }) => Object.keys(options.shape));
  if (!gridDefaults || !quantizes || !keys.includes('grid')) return step;
  // An `id.key` default is for that method alone, and yields to the user's plain `key`.
  const applies = ([id, key]: string[]): boolean =>
    key ? step.methods.includes(id) && step.options?.[key] === undefined : keys.includes(id);
  const options = Object.entries(gridDefaults.options ?? {}).filter(([key]) => applies(key.split('.')));
  return {
    ...step,
    bits: step.bits ?? (step.size === undefined ? gridDefaults.bits : undefined),
    groupSize: step.groupSize ?? gridDefaults.groupSize,
    options: { ...Object.fromEntries(options), ...step.options },
  };
}

/** Makes a step as the target would have it run. */
export function fitterFor(model: Model, { format, solveOnGrid }: ExportTarget): (step: Step) => Step {
  return (step) => (solveOnGrid ? onGrid(step, exporterFor(model, format)) : step);
}

/** Plans the steps, and refuses them if the target cannot hold their result. */
export function planExport({ model, source }: Workspace, steps: readonly Step[], target: ExportTarget): PlannedRecipe {
  const exporter = exporterFor(model, target.format);
  const planned = planSteps(model, steps.map(fitterFor(model, target)), source);
  checkExport(model, exporter, planned.outcome, target.path);
  return planned;
}

/** Sized without the results: as the untouched model, or, in a format that shrinks, by what the cache stores of them. */
export function expectedExport(model: Model, plan: Plan, { path, format }: ExportTarget): Writing {
  const exporter = exporterFor(model, format);
  const stored = (tensor: ModelTensor): number => {
    const chain = plan.get(tensor.name)?.chain;
    return chain ? Math.min(tensor.bytes, resultBytes({ tensor, chain })) : tensor.bytes;
  };
  const none: Results = { names: new Set(), get: (name) => ({ core: model.readMatrix(name) }) };
  return {
    path,
    what: 'the export',
    bytes: exporter.shrinks ? sum(model.tensors, stored) : exporter.bytes(model, none),
  };
}

export async function exportSteps(
  workspace: Workspace,
  steps: readonly Step[],
  target: ExportTarget,
  monitor: Monitor,
): Promise<LayerReport[]> {
  const { model } = workspace;
  const planned = planExport(workspace, steps, target);
  const exporter = exporterFor(model, target.format);
  const ending = extname(target.path).toLowerCase();
  if (ending !== exporter.extension(model) && CONVERTIBLE_ENDINGS.includes(ending)) {
    monitor.warn(
      `${target.path} is written as ${exporter.id}, whatever its name says. To convert it, name the format.`,
    );
  }
  let solved = 0;
  const solving: Monitor = {
    ...monitor,
    progress(fraction, message) {
      solved = 0.95 * fraction;
      monitor.progress(solved, message);
    },
  };
  const { layers, results } = await applySteps(workspace, planned.steps, solving);
  await exportModel(model, exporter, resultsOf(workspace, results), target.path, partOf(monitor, solved, 1, 'Writing'));
  return layers.map(
    ({ result: _result, statistics: _statistics, curve: _curve, scores: _scores, ...report }) => report,
  );
}

export async function exportChoices(
  workspace: Workspace,
  steps: readonly Step[],
  monitor: Monitor,
): Promise<ExportChoice[]> {
  const { model } = workspace;
  const applied = await appliedBefore(workspace, steps, monitor);
  const results = resultsOf(workspace, applied.results);
  return [...new Set([exporterFor(model), ...EXPORTERS])].map((exporter) => {
    const { id, title, loadedBy, caveat } = exporter;
    monitor.progress(0, title);
    const refusal = exporter.refuse(model, applied.outcome);
    const extension = exporter.extension(model);
    const bytes = refusal === undefined ? exporter.bytes(model, results) : undefined;
    return { id, title, loadedBy, caveat, output: extension ? 'file' : 'folder', extension, bytes, refusal };
  });
}
