import { basename } from 'node:path';
import * as vscode from 'vscode';
import { evaluate } from '../commands/calibration';
import { type Command, documentOf, type OpenDocument } from '../commands/context';
import { asText, showWarnings } from '../messages';
import { pick } from '../prompts';
import { ComparisonDocument } from './checkpoints';
import { askFile } from './save';

const PAGE = 'Summary, steps, model map, the worst layers and a table, in one file that needs no network.';

function askKind({ state, model }: OpenDocument): Promise<{ ending: string; measure?: boolean } | undefined> {
  const quality = state.evaluation ? ' It includes the quality that you measured.' : '';
  const measuring = {
    label: 'HTML page, with measured quality…',
    detail: 'Evaluates the model on data that you choose first.',
  };
  const kinds = [
    { label: 'HTML page', detail: PAGE + quality, ending: 'html' },
    ...(model.cannotRun ? [] : [{ ...measuring, ending: 'html', measure: true }]),
    { label: 'CSV table', detail: 'A row for each layer, with unrounded figures.', ending: 'csv' },
    { label: 'PNG of the model map', detail: 'Every other view has a button that saves it as a PNG.', ending: 'png' },
  ];
  return pick(kinds, { title: 'Export Report' });
}

export const exportReport: Command = async (services, argument) => {
  const document = documentOf(services, argument);
  let { path } = argument;
  if (!path) {
    const kind = await askKind(document);
    if (!kind || (kind.measure && !(await evaluate(services, { document })))) return;
    path = (await askFile(document, 'Export Report', 'report', kind.ending))?.fsPath;
    if (!path) return;
  }
  const { recipe, state } = document;
  const against = document instanceof ComparisonDocument && { other: document.other, calibrated: document.calibrated };
  const request = { recipe, path, evaluation: state.evaluation, ...against };
  const name = basename(path);
  showWarnings((await document.work.run('report', request, { title: `Writing ${name}` })).warnings);
  const uri = vscode.Uri.file(path);
  // A browser cannot reach a file on a remote machine.
  const inBrowser = /\.html$/i.test(name) && !vscode.env.remoteName;
  void vscode.window
    .showInformationMessage(asText(`Wrote ${name}.`), 'Open')
    .then(
      (choice) =>
        choice && (inBrowser ? vscode.env.openExternal(uri) : vscode.commands.executeCommand('vscode.open', uri)),
    );
};
