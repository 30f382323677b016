import { InputError } from '../base/errors';
import type { Model } from '../models/model';
import type { Calibration, Recipe } from '../protocol/recipe';
import type { Handle } from '../protocol/reports';
import type { ClusterSettings } from '../protocol/requests';
import type { Cache } from './cache';
import type { OpenModels } from './open-models';
import { Calibrator } from './statistics/calibrator';
import { StatisticsFile } from './statistics/file';
import type { Input, StatisticsSource } from './statistics/source';
import type { Handles } from './weights';

/** What a statistic is gathered from. */
export interface Origin {
  readonly workspace: Workspace;
  readonly input: Input;
  readonly upstream: Handles;
}

/** What one request works on. */
export interface Workspace {
  readonly model: Model;
  readonly cache: Cache;
  readonly calibration: Calibration;
  readonly source: StatisticsSource;
  /** Is told where each statistic of a layer-wise step comes from, whether it is cached or not. */
  onScheduled?(statistics: Handle, origin: Origin): void;
  /** Solves the layers, if given. */
  readonly cluster?: ClusterSettings;
}

export async function openWorkspace(
  models: OpenModels,
  cache: Cache,
  { checkpoint, calibration }: Recipe,
): Promise<Workspace> {
  const model = await models.get(checkpoint);
  if (!calibration.stats) return { model, cache, calibration, source: new Calibrator(model, cache, calibration) };
  if (calibration.path) throw new InputError('Give calibration data or a statistics file, not both.');
  return { model, cache, calibration, source: new StatisticsFile(model, await models.get(calibration.stats)) };
}
