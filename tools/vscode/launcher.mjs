#!/usr/bin/env node
// Stands in for the desktop executable under @vscode/test-electron: same arguments, same exit status.
import { parseArgs } from 'node:util';
import { startWorkbench } from './workbench.mjs';

const TIME_LIMIT_MS = 600_000;

function fail(reason) {
  console.error(reason);
  process.exit(2);
}

const { values, positionals } = parseArgs({ strict: false });
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => fail(signal));
setTimeout(fail, TIME_LIMIT_MS, 'The host tests did not end in time.');

// Without the driver the workbench ignores the payload.
const { page, address, visit } = await startWorkbench({
  env: { SPARSELENS_CACHE: process.env.SPARSELENS_CACHE },
  serverArgs: ['--vscode-option=enable-smoke-test-driver'],
  onCrash: fail,
});
await page.exposeFunction('codeAutomationExit', (status) => process.exit(status));
await page.exposeFunction('codeAutomationLog', (_, words) => console.log(...words));
const payload = ['extensionDevelopmentPath', 'extensionTestsPath'].map((name) => [
  name,
  `vscode-remote://${address}${values[name]}`,
]);
await visit({ folder: positionals[0], payload: JSON.stringify(payload) });
