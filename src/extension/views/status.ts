// The status bar item, and the context keys that menus and welcome views depend on.
import * as vscode from 'vscode';
import { formatPercent } from '../../protocol/format';
import type { CheckpointDocument } from '../document';
import type { Documents } from '../documents';
import { asText } from '../messages';

function statusOf({ model, state, work: { shown: activity } }: CheckpointDocument): string | undefined {
  if (activity) return `$(sync~spin) ${asText(activity.title)} ${Math.floor(100 * activity.fraction)}%`;
  if (!model || state.layers.length === 0) return undefined;
  const sparsities = new Map(state.layers.map(({ name, sparsity }) => [name, sparsity]));
  const layers = model.tensors.filter(({ name, compressible }) => compressible || sparsities.has(name));
  const total = layers.reduce((sum, { rows, cols }) => sum + rows * cols, 0);
  const removed = layers.reduce((sum, { name, rows, cols }) => sum + rows * cols * (sparsities.get(name) ?? 0), 0);
  return `$(layers) ${state.layers.length}/${layers.length} layers, ${formatPercent(removed / total)} sparse`;
}

export function registerStatus(documents: Documents): vscode.Disposable {
  const item = vscode.window.createStatusBarItem('sparselens.status', vscode.StatusBarAlignment.Right, 100);
  Object.assign(item, {
    name: 'SparseLens',
    tooltip: 'Show the SparseLens side bar',
    command: 'workbench.view.extension.sparselens',
  });
  const context = new Map<string, boolean>();
  const listener = documents.onDidChange(() => {
    const document = documents.active;
    const status = document && statusOf(document);
    item.text = status ?? '';
    if (status) item.show();
    else item.hide();
    const keys = {
      documentOpen: !!document?.model,
      comparing: !!document?.state.comparison,
      compressed: !!document?.state.layers.length,
      curvesMeasured: document?.state.curves?.secondsLeft === 0,
      evaluated: !!document?.state.evaluation?.compressed,
      busy: !!document?.work.shown,
      stepsPending: document?.isApplied === false,
    };
    for (const [key, value] of Object.entries(keys)) {
      if (context.get(key) !== value) void vscode.commands.executeCommand('setContext', `sparselens.${key}`, value);
      context.set(key, value);
    }
  });
  return vscode.Disposable.from(listener, item);
}
