// The commands that open checkpoints and move among their layers.
import * as vscode from 'vscode';
import { EDITOR_TYPE, OPTIONAL_EDITOR_TYPE } from '../editor';
import { checkpointBehind, documentWith, tensorNamed, wordAt } from '../text-names';
import { GROUPINGS, SORT_ORDERS } from '../views/layer-nodes';
import { type Command, documentOf, refuse, type Services } from './context';

async function openPath({ engine }: Services, uri: vscode.Uri): Promise<void> {
  const isFolder = (await vscode.workspace.fs.stat(uri)).type & vscode.FileType.Directory;
  const file = isFolder ? vscode.Uri.file((await engine.viewer.call('inspect', { path: uri.fsPath })).files[0]) : uri;
  const isOptional = /(?<!pytorch_model[^/]*)\.bin$|\.json$/i.test(file.path);
  await vscode.commands.executeCommand('vscode.openWith', file, isOptional ? OPTIONAL_EDITOR_TYPE : EDITOR_TYPE);
}

export async function open(services: Services, uri: unknown): Promise<void> {
  const chosen =
    uri instanceof vscode.Uri ? uri : (await vscode.window.showOpenDialog({ title: 'Open a checkpoint' }))?.[0];
  if (chosen) await openPath(services, chosen);
}

export const openSample: Command = (services) =>
  openPath(services, vscode.Uri.joinPath(services.context.extensionUri, 'media', 'sample-model'));

export const showLayer: Command = (services, argument) => documentOf(services, argument).select(argument.tensor ?? '');

/** Runs a command on the tensor whose name is under the cursor. */
export const onNamedLayer =
  (command: Command): Command =>
  async (services, { step }) => {
    const editor = vscode.window.activeTextEditor;
    const word =
      (editor && wordAt(editor.document, editor.selection.active)) ?? refuse("Put the cursor on a tensor's name.");
    if (
      editor &&
      !documentWith(services.documents, word) &&
      /\.(index|sparselens)\.json$/i.test(editor.document.uri.path)
    ) {
      await openPath(services, vscode.Uri.file(await checkpointBehind(services.engine, editor.document.uri)));
    }
    const document =
      documentWith(services.documents, word) ?? refuse(`No open checkpoint has a tensor named "${word}".`);
    await openPath(services, document.uri);
    await command(services, { document, tensor: tensorNamed(document.model, word)?.name, step });
  };

async function pickOne<Choice extends string>(
  title: string,
  choices: readonly Choice[],
  present: Choice,
): Promise<Choice> {
  const items = choices.map((label) => ({ label, description: label === present ? 'current' : undefined }));
  return (await vscode.window.showQuickPick(items, { title }))?.label ?? present;
}

export const sortLayers: Command = async ({ layersTree }) =>
  layersTree.arrange({ sort: await pickOne('Sort layers by', SORT_ORDERS, layersTree.arrangement.sort) });

export const groupLayers: Command = async ({ layersTree }) =>
  layersTree.arrange({ group: await pickOne('Group layers by', GROUPINGS, layersTree.arrangement.group) });

export const filterLayers: Command = async ({ layersTree }) => {
  const filter = await vscode.window.showInputBox({
    title: 'Show the layers whose names contain',
    value: layersTree.arrangement.filter,
  });
  if (filter !== undefined) layersTree.arrange({ filter });
};
