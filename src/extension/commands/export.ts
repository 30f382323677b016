import { basename, dirname, extname, join } from 'node:path';
import * as vscode from 'vscode';
import { formatBytes } from '../../protocol/format';
import type { ExportChoice } from '../../protocol/reports';
import type { ExportTarget } from '../../protocol/requests';
import { asText, showWarnings } from '../messages';
import { pick } from '../prompts';
import { type Command, documentOf, type OpenDocument, refuse } from './context';

function itemOf(choice: ExportChoice): vscode.QuickPickItem & { choice?: ExportChoice } {
  const { title, loadedBy, caveat, bytes = 0, refusal } = choice;
  if (refusal) return { label: `$(circle-slash) ${title}`, detail: asText(refusal), choice };
  return {
    label: title,
    description: `${formatBytes(bytes)} (${bytes.toLocaleString('en-US')} bytes) · loads in ${loadedBy}`,
    detail: caveat,
    choice,
  };
}

async function askTarget(document: OpenDocument): Promise<ExportTarget | undefined> {
  const { choices } = await document.work.run(
    'exportChoices',
    { recipe: document.recipe },
    { title: 'Sizing the formats' },
  );
  const items: ReturnType<typeof itemOf>[] = [
    ...choices.filter(({ refusal }) => !refusal).map(itemOf),
    { label: 'cannot hold this result', kind: vscode.QuickPickItemKind.Separator },
    ...choices.filter(({ refusal }) => refusal).map(itemOf),
  ];
  const choice = (await pick(items, { title: 'Export', placeholder: 'Pick a format' }))?.choice;
  if (!choice) return undefined;
  if (choice.refusal) refuse(choice.refusal);
  const { path, files } = document.model;
  const name = `${basename(path, files.includes(path) ? extname(path) : '')}-compressed${choice.extension}`;
  const title = `Export as a ${choice.output}`;
  const uri = await vscode.window.showSaveDialog({
    title,
    saveLabel: 'Export',
    defaultUri: vscode.Uri.file(join(dirname(path), name)),
  });
  return uri && { path: uri.fsPath, format: choice.id };
}

export const exportModel: Command = async (services, argument) => {
  const document = documentOf(services, argument);
  const target = argument.path ? { path: argument.path, format: argument.format } : await askTarget(document);
  if (!target) return;
  const name = basename(target.path);
  const { warnings } = await document.work.run(
    'export',
    { recipe: document.recipe, target },
    { title: `Exporting ${name}` },
  );
  showWarnings(warnings);
  void vscode.window
    .showInformationMessage(asText(`Exported ${name}.`), 'Open')
    .then((choice) => choice && vscode.commands.executeCommand('sparselens.open', vscode.Uri.file(target.path)));
};
