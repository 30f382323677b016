// Cases that need files from outside the repository say so when skipped; CI lets none be skipped.
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { afterAll, describe } from 'vitest';

export const root = resolve(__dirname, '../..');

export const shared = (...parts) => join(root, '..', 'shared', ...parts);

/** `describe`, for cases that read the reference data beside the checkout. */
export function describeShared(name, body) {
  const present = existsSync(shared('reference'));
  if (!present && process.env.SPARSELENS_NO_SKIP) throw new Error(`"${name}" needs ../shared, which is absent.`);
  if (!present) console.warn(`Skipped "${name}": it needs ../shared.`);
  describe.runIf(present)(name, body);
}

/** A folder that is removed after the file's tests. Call it while tests are being collected. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'sparselens-test-'));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
