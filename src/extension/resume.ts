// A step enters the log only once it has run, so one that a reload or a crash breaks off is remembered here.
import { basename } from 'node:path';
import * as vscode from 'vscode';
import { recipeSchema } from '../protocol/recipe';
import { RequestFailed } from '../protocol/rpc';
import type { CheckpointDocument, RunningEdit } from './document';
import type { Documents } from './documents';
import { findStatistics } from './measure';
import { asText, showError } from './messages';

/** A shorter run is not worth resuming. */
const REMEMBER_AFTER_MS = 1000;

type Unfinished = Omit<RunningEdit, 'done'>;

const keyOf = ({ uri }: CheckpointDocument): string => `unfinished ${uri.toString()}`;

/** It stays remembered if it is cancelled, which is also how a closing window ends it. */
async function remember(state: vscode.Memento, key: string, { done, ...edit }: RunningEdit): Promise<void> {
  let remembered = state.get<Unfinished>(key)?.title === edit.title;
  const timer = setTimeout(() => {
    remembered = true;
    void state.update(key, edit satisfies Unfinished);
  }, REMEMBER_AFTER_MS);
  const ended = await done.then(
    () => true,
    (error) => error instanceof RequestFailed && error.input,
  );
  clearTimeout(timer);
  if (ended && remembered) await state.update(key, undefined);
}

async function offer(state: vscode.Memento, document: CheckpointDocument): Promise<void> {
  const unfinished = state.get<Unfinished>(keyOf(document));
  const recipe = recipeSchema.safeParse(unfinished?.recipe).data;
  if (!unfinished || !recipe) return;
  const { title, canStopEarly } = unfinished;
  const message = `In ${basename(document.uri.fsPath)}, "${title}" was interrupted. Its finished layers are kept.`;
  const choice = await vscode.window.showInformationMessage(asText(message), 'Resume', 'Discard');
  if (choice === 'Discard') await state.update(keyOf(document), undefined);
  if (choice !== 'Resume') return;
  await document.edit(() => recipe, { title, canStopEarly });
  await findStatistics(document);
}

export function registerResume(documents: Documents, state: vscode.Memento): vscode.Disposable {
  const known = new WeakSet<CheckpointDocument>();
  return documents.onDidChange(() => {
    const document = documents.active;
    if (!document?.model || known.has(document)) return;
    known.add(document);
    document.disposables.push(document.onWillEdit((edit) => remember(state, keyOf(document), edit)));
    offer(state, document).catch(showError);
  });
}
