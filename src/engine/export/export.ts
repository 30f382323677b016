import { existsSync, mkdirSync, realpathSync, rmSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { writeAtomically } from '../../base/atomic';
import { explainFileError, InputError } from '../../base/errors';
import { removeLeftovers, unfinishedEnding } from '../../base/leftovers';
import type { Monitor } from '../../base/monitor';
import type { Model } from '../../models/model';
import type { Exporter, Plan, Results } from './exporter';
import { checkTarget, FRESH, mergeInto, settleMerge } from './target';

/** The path to write, with links followed. What a killed export left there is cleared away first. */
function checkedPath(model: Model, exporter: Exporter, path: string): string {
  if (path === '') throw new InputError('The export needs a path.');
  removeLeftovers(dirname(resolve(path)));
  removeLeftovers(path, settleMerge);
  try {
    checkTarget(model.checkpoint, resolve(path), exporter.extension(model) === '');
    return existsSync(path) ? realpathSync(path) : resolve(path);
  } catch (error) {
    throw explainFileError(error, 'write', path);
  }
}

/** Throws InputError if the export would fail or do harm, so call it before any work. */
export function checkExport(model: Model, exporter: Exporter, plan: Plan, path: string): void {
  const refusal = exporter.refuse(model, plan);
  if (refusal) throw new InputError(`Cannot export as ${exporter.id}. ${refusal}`);
  checkedPath(model, exporter, path);
}

async function writeIntoFolder(folder: string, write: (path: string) => Promise<void>): Promise<void> {
  try {
    // Inside the folder, so that the moves stay on one disk even if it is a mount point.
    const staging = join(folder, `.export${unfinishedEnding()}`);
    mkdirSync(staging);
    try {
      await write(join(staging, FRESH));
      mergeInto(folder, staging);
    } finally {
      rmSync(staging, { recursive: true, force: true });
    }
  } catch (error) {
    throw explainFileError(error, 'write', folder);
  }
}

/** What is at `path` changes only once the whole export has been written. */
export async function exportModel(
  model: Model,
  exporter: Exporter,
  results: Results,
  path: string,
  monitor: Monitor,
): Promise<void> {
  const target = checkedPath(model, exporter, path);
  const write = async (partial: string): Promise<void> => {
    await exporter.write(model, results, partial, monitor);
    monitor.progress(1);
  };
  const intoFolder = exporter.extension(model) === '' && existsSync(target);
  await (intoFolder ? writeIntoFolder : writeAtomically)(target, write);
}
