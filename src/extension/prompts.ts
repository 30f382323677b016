// Questions that follow one another. When VS Code's own close, they hand the focus to the webview, which takes it
// late and so dismisses the next question. These stay open for a moment, until the next one replaces them.
import * as vscode from 'vscode';

const LINGER_MS = 150;

function answerOf<Answer>(
  input: vscode.QuickPick<vscode.QuickPickItem> | vscode.InputBox,
  read: () => Answer | undefined,
): Promise<Answer | undefined> {
  input.ignoreFocusOut = true;
  input.show();
  return new Promise<Answer | undefined>((resolve) => {
    input.onDidHide(() => resolve(undefined));
    input.onDidAccept(() => {
      const answer = read();
      if (answer !== undefined) resolve(answer);
    });
  }).finally(() => setTimeout(() => input.dispose(), LINGER_MS));
}

/** `items` may be a function of what has been typed. */
export function pick<Item extends vscode.QuickPickItem>(
  items: readonly Item[] | ((typed: string) => readonly Item[]),
  options: { title: string; placeholder?: string; matchOnDescription?: boolean },
): Promise<Item | undefined> {
  const picker = Object.assign(vscode.window.createQuickPick<Item>(), options);
  picker.items = typeof items === 'function' ? items('') : items;
  if (typeof items === 'function')
    picker.onDidChangeValue((typed) => Object.assign(picker, { items: items(typed.trim()) }));
  return answerOf(picker, () => picker.selectedItems[0]);
}

export function askText(
  options: { title: string; prompt: string; value: string },
  flawOf: (text: string) => string | undefined,
): Promise<string | undefined> {
  const box = Object.assign(vscode.window.createInputBox(), options);
  box.onDidChangeValue((text) => Object.assign(box, { validationMessage: flawOf(text) }));
  return answerOf(box, () => (flawOf(box.value) ? undefined : box.value));
}
