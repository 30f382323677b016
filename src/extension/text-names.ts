// Tensor names in text editors: an index file, a recipe, a script.
import { dirname } from 'node:path';
import * as vscode from 'vscode';
import { formatFigure, formatPercent } from '../protocol/format';
import type { ModelSummary, TensorSummary } from '../protocol/reports';
import type { CheckpointDocument } from './document';
import type { Documents } from './documents';
import type { Engine } from './engine';
import { isRecipe } from './storage';

const NAME = /[\w./:-]+/;

/** The tensor that `word` names. A script may leave out ".weight", or put a variable's name in front. */
export function tensorNamed(model: ModelSummary | undefined, word: string): TensorSummary | undefined {
  const candidates = [word, word.slice(word.indexOf('.') + 1)].flatMap((name) => [name, `${name}.weight`]);
  return candidates.map((candidate) => model?.tensors.find(({ name }) => name === candidate)).find(Boolean);
}

export function wordAt(text: vscode.TextDocument, position: vscode.Position): string | undefined {
  const range = text.getWordRangeAtPosition(position, NAME);
  return range && text.getText(range);
}

export function documentWith(documents: Documents, word: string): CheckpointDocument | undefined {
  return documents.all.find(({ model, state }) => !state.comparison && tensorNamed(model, word));
}

/** The checkpoint that a recipe or an index file is about. */
export async function checkpointBehind(engine: Engine, uri: vscode.Uri): Promise<string> {
  return isRecipe(uri)
    ? (await engine.viewer.call('readRecipe', { path: uri.fsPath })).checkpoint
    : dirname(uri.fsPath);
}

export function registerHover(documents: Documents): vscode.Disposable {
  return vscode.languages.registerHoverProvider('*', {
    provideHover(text, position) {
      const word = wordAt(text, position) ?? '';
      const document = word.includes('.') ? documentWith(documents, word) : undefined;
      const tensor = tensorNamed(document?.model, word);
      if (!document || !tensor) return undefined;
      const { layers, sensitivity } = document.state;
      const result = layers.find(({ name }) => name === tensor.name);
      const measured = sensitivity?.layers.find(({ name }) => name === tensor.name);
      const lines = [
        `${tensor.name}: ${tensor.shape.join(' × ')}, ${tensor.dtype}`,
        measured && `Sensitivity ${formatFigure(measured.sensitivity)} (${sensitivity?.setting})`,
        result &&
          `${result.method}: ${formatPercent(result.sparsity)} removed, ${result.errorKind} error ${formatFigure(result.error)}`,
      ];
      return new vscode.Hover(
        new vscode.MarkdownString().appendText(lines.filter(Boolean).join('\n')),
        text.getWordRangeAtPosition(position, NAME),
      );
    },
  });
}
