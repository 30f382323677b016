// Calibration on the user's data and on text that the dense model writes.
import { InputError } from '../../base/errors';
import { range } from '../../base/range';
import { seedFor } from '../../methods/training/loop';
import type { PlannedStep } from '../plan';
import { withSampledText } from '../training/sampled';
import type { Workspace } from '../workspace';
import { Calibrator } from './calibrator';

/** The workspace in which a step of layer-wise methods gathers its statistics. Its source must be prepared. */
export function workspaceFor(workspace: Workspace, { chain }: PlannedStep): Workspace {
  const request = chain.find(({ request }) => request.options.sampledCalibration)?.request;
  if (!request) return workspace;
  const { model, cache, calibration, source } = workspace;
  const { samples } = source;
  if (!samples) throw new InputError('sampledCalibration has to run the model, so it cannot use a statistics file.');
  const given = { samples, training: range(samples.count), heldOut: [] };
  // Under a seed of its own, so that training which follows learns from other text.
  const asked = { count: Number(request.options.sampledCalibration), seed: seedFor(request.seed, 1), teaches: false };
  return { ...workspace, source: new Calibrator(model, cache, calibration, withSampledText(workspace, given, asked)) };
}
