// Where a document's checkpoint and recipe are, and how they are read and watched.
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import * as vscode from 'vscode';
import { RECIPE_SUFFIX, RECIPE_VERSION, type Recipe, recipeSchema } from '../protocol/recipe';
import type { Engine } from './engine';

/** A file is usually written in many pieces, so a change counts once it has been quiet for this long. */
const SETTLED_MS = 1000;

export function isRecipe(uri: vscode.Uri): boolean {
  return uri.path.toLowerCase().endsWith(RECIPE_SUFFIX);
}

export function recipeUriOf(uri: vscode.Uri): vscode.Uri {
  return isRecipe(uri) ? uri : uri.with({ path: uri.path + RECIPE_SUFFIX });
}

/** A weights file or shard of a model folder stands for the folder, so that an export is a folder that loads. */
async function checkpointOf(engine: Engine, file: string): Promise<string> {
  const folder = dirname(file);
  if (!existsSync(join(folder, 'config.json'))) return file;
  const whole = await engine.viewer.call('inspect', { path: folder }).catch(() => undefined);
  return whole && (whole.files.includes(file) || file.endsWith('.index.json')) ? folder : file;
}

export async function emptyRecipe(engine: Engine, uri: vscode.Uri): Promise<Recipe> {
  return { version: RECIPE_VERSION, checkpoint: await checkpointOf(engine, uri.fsPath), calibration: {}, steps: [] };
}

/** The recipe that `uri` is, or that is saved beside it; an empty one if there is none. */
export async function savedRecipe(engine: Engine, uri: vscode.Uri): Promise<Recipe> {
  const path = recipeUriOf(uri).fsPath;
  if (isRecipe(uri)) return engine.viewer.call('readRecipe', { path });
  const empty = await emptyRecipe(engine, uri);
  return existsSync(path)
    ? { ...(await engine.viewer.call('readRecipe', { path })), checkpoint: empty.checkpoint }
    : empty;
}

/** Saves the recipe. A file there that could not be read as one is kept beside it, as .bak. */
export async function saveRecipe(engine: Engine, recipe: Recipe, uri: vscode.Uri): Promise<void> {
  const path = uri.fsPath;
  if (existsSync(path)) {
    await engine.viewer
      .call('readRecipe', { path })
      .catch(() => vscode.workspace.fs.copy(uri, uri.with({ path: `${uri.path}.bak` }), { overwrite: true }));
  }
  await engine.viewer.call('writeRecipe', { recipe, path });
}

/** For hot exit. The destination need not be a file, so this goes through VS Code, with absolute paths. */
export async function writeBackup(recipe: Recipe, destination: vscode.Uri): Promise<vscode.CustomDocumentBackup> {
  await vscode.workspace.fs.writeFile(destination, Buffer.from(JSON.stringify(recipe)));
  return {
    id: destination.toString(),
    delete: () => void vscode.workspace.fs.delete(destination).then(undefined, () => {}),
  };
}

export async function readBackup(id: string): Promise<Recipe> {
  return recipeSchema.parse(
    JSON.parse(Buffer.from(await vscode.workspace.fs.readFile(vscode.Uri.parse(id))).toString()),
  );
}

/** Calls `changed` when one of the files, which share a folder, has been written, replaced or removed. */
export function watchFiles(files: readonly string[], changed: () => void): vscode.Disposable {
  const watcher = vscode.workspace.createFileSystemWatcher(
    new vscode.RelativePattern(vscode.Uri.file(dirname(files[0])), '*'),
  );
  const names = new Set(files.map((file) => basename(file)));
  let timer: NodeJS.Timeout | undefined;
  const touched = (uri: vscode.Uri): void => {
    if (!names.has(basename(uri.fsPath))) return;
    clearTimeout(timer);
    timer = setTimeout(changed, SETTLED_MS);
  };
  return vscode.Disposable.from(
    watcher.onDidChange(touched),
    watcher.onDidCreate(touched),
    watcher.onDidDelete(touched),
    watcher,
    {
      dispose: () => clearTimeout(timer),
    },
  );
}
