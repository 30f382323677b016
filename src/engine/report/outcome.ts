// What a report is about: a recipe's results, or the differences from a second checkpoint.
import type { Monitor } from '../../base/monitor';
import type { Model } from '../../models/model';
import type { ComparedTensor, ReportRequest } from '../../protocol/compare';
import { orderedLayers } from '../../protocol/drawing/model-layout';
import { comparisonTitle, titleOf } from '../../protocol/format';
import type { LayerState, ModelSummary, TensorSummary } from '../../protocol/reports';
import type { LayerRef } from '../../protocol/views';
import { applySteps } from '../apply';
import { chooseSteps } from '../auto/choose';
import { compareCheckpoints } from '../compare/checkpoints';
import { summarize } from '../describe';
import type { Subject } from '../evaluate';
import { planExport } from '../exporting';
import { type PlannedStep, planSteps } from '../plan';
import { DENSE } from '../weights';
import type { Workspace } from '../workspace';

export interface Outcome {
  readonly title: string;
  readonly model: ModelSummary;
  readonly layers: ReadonlyMap<string, LayerState>;
  readonly steps: readonly PlannedStep[];
  /** The model to evaluate beside the dense one, if it differs. */
  readonly compressed?: Subject;
  readonly comparison?: { other: ModelSummary; tensors: readonly ComparedTensor[] };
}

export async function outcomeOf(
  workspace: Workspace,
  { recipe, exported, calibrated }: ReportRequest,
  other: Model | undefined,
  monitor: Monitor,
): Promise<Outcome> {
  const model = summarize(workspace.model);
  const byName = (layers: LayerState[]): Outcome['layers'] => new Map(layers.map((layer) => [layer.name, layer]));
  if (other) {
    const { tensors, layers } = await compareCheckpoints(workspace, other, calibrated, monitor);
    const comparison = { other: summarize(other), tensors };
    const title = comparisonTitle(model.path, comparison.other.path);
    return {
      title,
      model,
      layers: byName(layers),
      steps: [],
      compressed: { model: other, results: DENSE },
      comparison,
    };
  }
  const chosen = (await chooseSteps(workspace, recipe.steps, monitor)) ?? recipe.steps;
  const { steps } = exported
    ? planExport(workspace, chosen, exported)
    : planSteps(workspace.model, chosen, workspace.source);
  const { layers, results } = await applySteps(workspace, steps, monitor);
  const compressed = results.size > 0 ? { model: workspace.model, results } : undefined;
  return { title: titleOf(model.path), model, layers: byName(layers), steps, compressed };
}

/** The layers with results, block by block. */
export function resultsInOrder(outcome: Outcome): [TensorSummary, LayerState][] {
  return orderedLayers(outcome).flatMap((tensor) => {
    const layer = outcome.layers.get(tensor.name);
    return layer ? [[tensor, layer]] : [];
  });
}

/** The largest error first. Vectors, which make poor pictures, come after all matrices. */
export function worstFirst(outcome: Outcome): LayerState[] {
  return resultsInOrder(outcome)
    .sort(([a, x], [b, y]) => Number(b.rows > 1) - Number(a.rows > 1) || y.error - x.error)
    .map(([, layer]) => layer);
}

export function errorTitleOf({ layers }: Outcome): string {
  const kinds = new Set([...layers.values()].map(({ errorKind }) => errorKind));
  return `${[...kinds].sort().join(' or ')} error`.trim();
}

export function layerRefOf({ model, layers, comparison }: Outcome, tensor: string): LayerRef {
  const { result, statistics } = layers.get(tensor) ?? {};
  return { model: model.path, tensor, result, statistics, other: comparison?.other.path };
}
