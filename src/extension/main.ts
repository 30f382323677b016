import * as vscode from 'vscode';
import type { Recipe } from '../protocol/recipe';
import type { DocumentState } from '../protocol/webview';
import { registerCommands } from './commands/table';
import { registerComparisonEditor } from './compare/checkpoints';
import { Documents } from './documents';
import { EDITOR_TYPE, EditorProvider, OPTIONAL_EDITOR_TYPE } from './editor';
import { Engine } from './engine';
import { log } from './messages';
import { registerResume } from './resume';
import { registerHover } from './text-names';
import { registerComparePanel } from './views/compare-panel';
import { LayersTree } from './views/layers-tree';
import { registerStatus } from './views/status';
import { registerStepsTree } from './views/steps-tree';

/** What other extensions can read. They act through the `sparselens.*` commands. */
export interface SparseLensApi {
  active(): { uri: vscode.Uri; recipe: Recipe; state: DocumentState; busy: boolean } | undefined;
}

let engine: Engine | undefined;

export function activate(context: vscode.ExtensionContext): SparseLensApi {
  engine = new Engine(context);
  const documents = new Documents();
  const layersTree = new LayersTree(documents, context.globalState);
  const editorOptions = { webviewOptions: { retainContextWhenHidden: true } };
  for (const type of [EDITOR_TYPE, OPTIONAL_EDITOR_TYPE]) {
    const provider = new EditorProvider(context.extensionUri, engine, documents);
    context.subscriptions.push(vscode.window.registerCustomEditorProvider(type, provider, editorOptions));
  }
  context.subscriptions.push(
    log,
    documents,
    layersTree,
    registerStepsTree(documents),
    registerComparePanel(context.extensionUri, documents),
    registerComparisonEditor({ context, engine, documents }),
    registerStatus(documents),
    registerResume(documents, context.globalState),
    registerHover(documents),
    registerCommands({ context, engine, documents, layersTree }),
  );
  return {
    active() {
      const document = documents.active;
      return (
        document && {
          uri: document.uri,
          recipe: document.recipe,
          state: document.state,
          busy: document.work.activity !== null,
        }
      );
    },
  };
}

export function deactivate(): Promise<void> | undefined {
  return engine?.close();
}
