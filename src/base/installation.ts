import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';

// The code runs from dist/ when bundled and from src/base/ under test.
const root = existsSync(join(dirname(__dirname), 'package.json')) ? dirname(__dirname) : dirname(dirname(__dirname));

/** The path of a file that ships with SparseLens. */
export function installedFile(...parts: string[]): string {
  return join(root, ...parts);
}
