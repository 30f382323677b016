// What the user is told. Messages quote names from files, which must stay text.
import * as vscode from 'vscode';
import { messageOf, RequestCancelled, RequestFailed } from '../protocol/rpc';

export { messageOf };

export const log = vscode.window.createOutputChannel('SparseLens', { log: true });

/** Notifications turn [label](command:…) into a link, and labels turn $(name) into an icon. */
export function asText(text: string): string {
  return text.replaceAll('](', ']\u200b(').replaceAll('$(', '$\u200b(');
}

export function showWarnings(warnings: readonly string[]): void {
  if (warnings.length === 0) return;
  for (const warning of warnings) log.warn(warning);
  const more = warnings.length > 1 ? ` (${warnings.length - 1} more in the log.)` : '';
  void vscode.window
    .showWarningMessage(asText(warnings[0]) + more, ...(more ? ['Show Log'] : []))
    .then((choice) => choice && log.show());
}

export function showError(error: unknown): void {
  if (error instanceof RequestCancelled) {
    vscode.window.setStatusBarMessage('SparseLens: cancelled', 5000);
    return;
  }
  const expected = error instanceof RequestFailed && error.input;
  log.error(
    (!expected && (error instanceof RequestFailed ? error.remoteStack : (error as Error).stack)) || messageOf(error),
  );
  const remedy = /^Cannot use Redis .* password/.test(messageOf(error)) ? ['Set Password'] : [];
  void vscode.window
    .showErrorMessage(asText(messageOf(error)), ...(expected ? remedy : ['Show Log']))
    .then((choice) => {
      if (choice === 'Show Log') log.show();
      else if (choice) void vscode.commands.executeCommand('sparselens.setClusterPassword');
    });
}
