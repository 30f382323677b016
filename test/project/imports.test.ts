import { expect, test } from 'vitest';
import { violationsIn } from '../../scripts/check-imports.mjs';

test.each([
  ['src/methods/a.ts', "import { x } from '../linalg/matrix';", 0],
  ['src/methods/a.ts', "import type { X } from '../formats/checkpoint';", 1],
  ['src/methods/a.ts', "import { readFileSync } from 'node:fs';", 1],
  ['src/extension/views/a.ts', "import { x } from '../../protocol/rpc';\nimport * as vscode from 'vscode';", 0],
  ['src/extension/a.ts', "const engine = await import('../engine/apply');", 1],
  ['src/engine/a.ts', "import * as vscode from 'vscode';", 1],
  ['src/engine/a.ts', "import { get } from 'node:https';", 1],
  ['src/engine/a.ts', "import { Queue } from 'bullmq';\nimport { connect } from 'node:net';", 2],
  ['src/engine/cluster/a.ts', "import { Redis } from 'ioredis';\nimport { isIP } from 'node:net';", 0],
  ['webview/a.ts', "export { x } from '../src/linalg/dense';", 1],
  ['webview/a.ts', "import { x } from '@vscode/webview-ui-toolkit';", 1],
  ['src/elsewhere/a.ts', '', 1],
])('%s: %s', (path, source, count) => {
  expect(violationsIn(path, source)).toHaveLength(count);
});
