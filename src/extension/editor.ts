// The custom editor: opening, undo, save, revert and hot exit of a document.
import * as vscode from 'vscode';
import type { Recipe } from '../protocol/recipe';
import { CheckpointDocument } from './document';
import type { Documents } from './documents';
import type { Engine } from './engine';
import { measureIfQuick } from './measure';
import { log, messageOf, showError, showWarnings } from './messages';
import {
  emptyRecipe,
  isRecipe,
  readBackup,
  recipeUriOf,
  savedRecipe,
  saveRecipe,
  watchFiles,
  writeBackup,
} from './storage';
import { WebviewLink } from './webview';

export const EDITOR_TYPE = 'sparselens.editor';
/** The same editor, for files such as *.bin that are often something else. It is offered by "Open With…". */
export const OPTIONAL_EDITOR_TYPE = 'sparselens.optionalEditor';

/** A saved recipe names files to read and work to do, so in an untrusted folder it waits to be asked. */
async function runSavedSteps(document: CheckpointDocument): Promise<void> {
  if (!vscode.workspace.isTrusted) return;
  await document.replay().catch(showError);
  await measureIfQuick(document).catch((error) => log.warn(messageOf(error)));
}

async function load(document: CheckpointDocument): Promise<void> {
  try {
    document.setModel(await document.engine.viewer.call('inspect', { path: document.recipe.checkpoint }));
  } catch (error) {
    document.setModel(undefined, messageOf(error));
    return;
  }
  void runSavedSteps(document);
}

export class EditorProvider implements vscode.CustomEditorProvider<CheckpointDocument> {
  private readonly edited = new vscode.EventEmitter<vscode.CustomDocumentEditEvent<CheckpointDocument>>();
  readonly onDidChangeCustomDocument = this.edited.event;

  constructor(
    private readonly extension: vscode.Uri,
    private readonly engine: Engine,
    private readonly documents: Documents,
  ) {}

  private async recipeFor(uri: vscode.Uri): Promise<Recipe> {
    try {
      return await savedRecipe(this.engine, uri);
    } catch (error) {
      if (isRecipe(uri)) throw error;
      showWarnings([`The checkpoint is shown without its saved steps. ${messageOf(error)}`]);
      return emptyRecipe(this.engine, uri);
    }
  }

  async openCustomDocument(
    uri: vscode.Uri,
    { backupId }: vscode.CustomDocumentOpenContext,
  ): Promise<CheckpointDocument> {
    if (uri.scheme !== 'file') throw new Error(`SparseLens opens files on disk, and this one is in "${uri.scheme}:".`);
    const document = new CheckpointDocument(
      uri,
      await (backupId ? readBackup(backupId) : this.recipeFor(uri)),
      this.engine,
    );
    await load(document);
    document.disposables.push(
      document.onDidEdit((edit) => this.edited.fire({ document, ...edit })),
      watchFiles(document.model?.files ?? [document.recipe.checkpoint], () => {
        document.work.cancel();
        void load(document);
      }),
    );
    this.documents.add(document);
    return document;
  }

  resolveCustomEditor(document: CheckpointDocument, panel: vscode.WebviewPanel): void {
    const link = new WebviewLink(panel.webview, 'editor', this.extension, this.documents, () => document);
    const follow = (): void => {
      if (panel.active) this.documents.activate(document);
    };
    const listeners = vscode.Disposable.from(
      link,
      document.onDidChange((what) => link.update(what)),
      document.work.onDidChange(() => link.update('activity')),
      panel.onDidChangeViewState(follow),
    );
    panel.onDidDispose(() => listeners.dispose());
    follow();
  }

  saveCustomDocument(document: CheckpointDocument): Promise<void> {
    return saveRecipe(this.engine, document.recipe, recipeUriOf(document.uri));
  }

  /** A recipe's name saves the steps there, and any other name exports the checkpoint. */
  async saveCustomDocumentAs(document: CheckpointDocument, destination: vscode.Uri): Promise<void> {
    const { recipe, model, work } = document;
    if (isRecipe(destination)) return saveRecipe(this.engine, recipe, destination);
    const checkpoint = model?.files.length === 1 && model.format === 'safetensors' ? model.files[0] : recipe.checkpoint;
    const params = { recipe: { ...recipe, checkpoint }, target: { path: destination.fsPath } };
    showWarnings((await work.run('export', params, { title: 'Exporting' })).warnings);
  }

  async revertCustomDocument(document: CheckpointDocument): Promise<void> {
    document.reset(await this.recipeFor(document.uri));
    // Closing without saving reverts too, and must not wait for the saved steps.
    void runSavedSteps(document);
  }

  backupCustomDocument(
    document: CheckpointDocument,
    { destination }: vscode.CustomDocumentBackupContext,
  ): Promise<vscode.CustomDocumentBackup> {
    return writeBackup(document.recipe, destination);
  }
}
