import { basename, dirname, extname, join } from 'node:path';
import * as vscode from 'vscode';
import { titleOf } from '../../protocol/format';
import { RequestFailed } from '../../protocol/rpc';
import type { CheckpointDocument } from '../document';
import { asText } from '../messages';

/** Asks where to save, and suggests a name beside the checkpoint. */
export async function askFile(
  { recipe, uri }: CheckpointDocument,
  title: string,
  name: string,
  ending: string,
): Promise<vscode.Uri | undefined> {
  const model = titleOf(recipe.checkpoint).replace(/\.[a-z]+$/i, '');
  const file = `${`${model}-${name}`.replace(/[^\p{L}\p{N}._-]+/gu, '-').slice(0, 160)}.${ending}`;
  const defaultUri = vscode.Uri.file(join(dirname(uri.fsPath), file));
  return vscode.window.showSaveDialog({ title, defaultUri, filters: { [ending.toUpperCase()]: [ending] } });
}

export async function saveImage(document: CheckpointDocument, name: string, png: Uint8Array): Promise<void> {
  const uri = await askFile(document, 'Save as PNG', name, 'png');
  if (!uri) return;
  // This also keeps a checkpoint from being written over.
  if (extname(uri.path).toLowerCase() !== '.png') throw new RequestFailed("An image's name must end in .png.", true);
  await vscode.workspace.fs.writeFile(uri, png);
  vscode.window.setStatusBarMessage(asText(`Saved ${basename(uri.path)}`), 5000);
}
