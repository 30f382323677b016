// A model comes from a stranger, and a link among its files could lead to any file of the user's.
import { realpathSync } from 'node:fs';
import { dirname, isAbsolute, join, relative, sep } from 'node:path';

/** Gives a repository's folder in Hugging Face's cache. */
const SNAPSHOT = /^(.*[\\/]\w+--[^\\/]+)[\\/]snapshots[\\/]/;

export function isInside(folder: string, path: string): boolean {
  const route = relative(folder, path);
  return !isAbsolute(route) && route.split(sep)[0] !== '..';
}

/**
 * True unless the existing `path` really lies in the model's `folder`, beside where one of its `weights` files really
 * is, or among the blobs of the Hugging Face cache that holds the folder: the repository's own, or the shared ones.
 */
export function leadsOutside(path: string, folder: string, weights: readonly string[]): boolean {
  const [real, home] = [path, folder].map((each) => realpathSync.native(each));
  if (isInside(home, real)) return false;
  const repository = SNAPSHOT.exec(home)?.[1];
  if (repository && [repository, dirname(repository)].some((owner) => isInside(join(owner, 'blobs'), real)))
    return false;
  return !weights.some((file) => dirname(realpathSync.native(file)) === dirname(real));
}

export function outsideMessage(path: string): string {
  return `${path} is a link that leads out of the model's folder, so it is not used. Replace it with a copy.`;
}
