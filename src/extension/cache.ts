// Clear Cache, and the recomputation of what a view does not find in the cache.
import * as vscode from 'vscode';
import { lostEntryOf } from '../protocol/cache';
import { formatBytes } from '../protocol/format';
import type { Handle } from '../protocol/reports';
import type { Command } from './commands/context';
import type { CheckpointDocument } from './document';
import { asText, messageOf } from './messages';

export const clearCache: Command = async ({ engine, documents }) => {
  const before = await engine.viewer.call('cacheSize', {});
  const detail =
    `${before.folder} holds ${formatBytes(before.bytes)} of statistics and results. The results of the open ` +
    'checkpoints stay; anything else is computed again when it is needed.';
  if ((await vscode.window.showWarningMessage('Clear the cache?', { modal: true, detail }, 'Clear')) !== 'Clear')
    return;
  if (engine.solver.busy) {
    void vscode.window.showWarningMessage('The cache is in use. Clear it once the run has ended.');
    return;
  }
  const layers = documents.all.flatMap(({ state }) => state.layers);
  const keep = layers.flatMap(({ result, statistics, scores }) => [result, statistics ?? [], scores ?? []].flat());
  const after = await engine.viewer.call('shrinkCache', { bytes: 0, keep });
  const left = after.bytes > 0 ? ` ${formatBytes(after.bytes)} are in use and stay.` : '';
  void vscode.window.showInformationMessage(
    asText(`Removed ${formatBytes(Math.max(0, before.bytes - after.bytes))} from the cache.${left}`),
  );
};

/** Many tiles miss one entry at once, and share its recomputation. */
const restoring = new Map<Handle, Promise<unknown>>();

export function restoreFor(document: CheckpointDocument, handle: Handle): Promise<unknown> {
  return document.work.run('restore', { recipe: document.recipe, handle }, { title: 'Computing what the cache lacks' });
}

/** Asks again after each entry that `ask` misses has been restored. */
export async function outlastingLosses<Result>(
  ask: () => Promise<Result>,
  restore: (handle: Handle) => Promise<unknown>,
): Promise<Result> {
  for (const lost = new Set<Handle>(); ; ) {
    try {
      return await ask();
    } catch (error) {
      const handle = lostEntryOf(messageOf(error));
      if (handle === undefined || lost.has(handle)) throw error;
      lost.add(handle);
      if (!restoring.has(handle))
        restoring.set(
          handle,
          restore(handle).finally(() => restoring.delete(handle)),
        );
      await restoring.get(handle);
    }
  }
}
