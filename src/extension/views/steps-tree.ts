import * as vscode from 'vscode';
import { describeLayers, describeStep } from '../../protocol/format';
import type { Step } from '../../protocol/recipe';
import type { Documents } from '../documents';

export interface StepNode {
  readonly step: Step;
}

/** The active document's step log. */
export function registerStepsTree(documents: Documents): vscode.Disposable {
  const changed = new vscode.EventEmitter<void>();
  const view = vscode.window.createTreeView<StepNode>('sparselens.steps', {
    treeDataProvider: {
      onDidChangeTreeData: changed.event,
      getChildren: (node) => (node ? [] : (documents.active?.recipe.steps.map((step) => ({ step })) ?? [])),
      getTreeItem: ({ step }) => ({
        label: describeStep(step),
        description: describeLayers(step),
        tooltip: JSON.stringify(step, null, 2),
        iconPath: new vscode.ThemeIcon(documents.active?.isApplied ? 'check' : 'circle-large-outline'),
        contextValue: 'step',
        command: step.layers && {
          command: 'sparselens.showLayer',
          title: 'Show Layer',
          arguments: [{ tensor: step.layers[0] }],
        },
      }),
    },
  });
  let shown: unknown[] = [];
  const listener = documents.onDidChange(() => {
    const now = [documents.active?.recipe, documents.active?.isApplied];
    if (now.every((value, index) => value === shown[index])) return;
    shown = now;
    view.message = documents.active?.isApplied === false ? 'These steps have not been run yet.' : undefined;
    changed.fire();
  });
  return vscode.Disposable.from(listener, view, changed);
}
