// The views of a layer: which field each draws, and what it says when it cannot.

import type { ScaleKind } from '../../src/protocol/drawing/scale';
import type { TensorSummary } from '../../src/protocol/reports';
import type { Field, Score, Structure } from '../../src/protocol/views';
import { type Checkpoint, commandButton, needsStatistics } from '../common/checkpoint';
import { notice } from '../common/dom';
import { remembered } from '../common/host';
import { button } from '../common/toolkit';
import { explainDifference } from '../compare/differences';
import { SCORE_NAMES } from '../heatmap/subjects';
import { curveOf } from './curves';

export const VIEW_NAMES = {
  weights: 'Weights',
  mask: 'Mask',
  importance: 'Importance',
  error: 'Error',
  change: 'Change',
  structure: 'Structure',
  curve: 'Curve',
} as const;

export type ViewName = keyof typeof VIEW_NAMES;

export const choices = remembered({
  /** A layer that has nothing to show in this view shows its weights. */
  view: 'mask' as ViewName,
  weights: 'compressed' as 'dense' | 'compressed',
  score: 'nowag' as Score,
  marked: true,
  /** Weights gather round zero; scores and errors span orders of magnitude. */
  signedScale: 'linear' as ScaleKind,
  sizeScale: 'log' as ScaleKind,
});

export type Lack = 'values' | 'result' | 'mask' | 'statistics' | 'scores' | 'curve';

export function lackOf(checkpoint: Checkpoint, tensor: TensorSummary, view: ViewName): Lack | undefined {
  const layer = checkpoint.layers.get(tensor.name);
  if (!tensor.decodable) return 'values';
  if (view === 'weights') return undefined;
  if (view === 'curve') return curveOf(checkpoint.state.curves, tensor.name) ? undefined : 'curve';
  if (view === 'importance') {
    if (choices.score === 'learned') return layer?.scores ? undefined : 'scores';
    return needsStatistics(choices.score) && !checkpoint.layerRef(tensor.name).statistics ? 'statistics' : undefined;
  }
  if (!layer) return 'result';
  return view === 'mask' && !layer.parts.includes('mask') ? 'mask' : undefined;
}

/** `structure` is that of the layer's result, if it has one. */
export function fieldOf(view: Exclude<ViewName, 'structure' | 'curve'>, structure?: Structure): Field {
  if (view === 'weights') return structure ? choices.weights : 'dense';
  // Every large cell of an N:M mask keeps the same share of its weights, which would be one flat colour.
  if (view === 'mask') return structure?.groups ? 'energyKept' : 'mask';
  return view === 'importance' ? choices.score : view;
}

export function explain(
  lack: Lack,
  checkpoint: Checkpoint,
  tensor: TensorSummary,
  useMagnitude: () => void,
): HTMLElement {
  const { model, state } = checkpoint;
  if (state.comparison && (lack === 'result' || lack === 'mask')) return explainDifference(checkpoint, tensor.name);
  const prune = commandButton('Prune Layer…', 'pruneLayer', tensor.name, true);
  if (lack === 'values') {
    const problem = model.problems.find((text) => text.includes(tensor.name));
    return notice(
      'This tensor cannot be read',
      problem ?? `Its ${tensor.dtype} values are missing or of an unknown type.`,
    );
  }
  if (lack === 'curve') {
    const measure = commandButton('Measure Curves…', 'measureCurves', undefined, true);
    if (!tensor.compressible) return notice('This tensor has no curve', 'Curves are measured for layers only.');
    const detail = 'It shows how the error grows as this layer alone loses weights or bits, beside all other layers.';
    return notice("This layer's sensitivity curve is not measured yet", detail, measure);
  }
  if (lack === 'result') {
    return notice('This layer is still dense', 'Compress it to see what changes. Every step can be undone.', prune);
  }
  if (lack === 'mask') return notice('This layer has no mask', 'No weight of it is pruned.', prune);
  const title = `${SCORE_NAMES[choices.score]} importance needs the layer's inputs`;
  const magnitude = button('Show Magnitude', { testid: 'use-magnitude' }, useMagnitude);
  if (lack === 'scores') {
    const how = 'The methods that learn their mask by training leave a score for each weight.';
    return notice('No method has learned scores for this layer', how, prune, magnitude);
  }
  if (model.cannotRun) {
    const choose = commandButton('Choose a Statistics File…', 'chooseCalibration', undefined, true);
    const calibrate = commandButton('Calibrate', 'calibrateLayer', tensor.name);
    return notice(title, model.cannotRun, choose, calibrate, magnitude);
  }
  const calibrate = commandButton('Calibrate', 'calibrateLayer', tensor.name, true);
  return notice(title, 'Calibrating runs the model on the calibration data and records them.', calibrate, magnitude);
}
