import * as vscode from 'vscode';
import { QUEUE_PASSWORD } from '../solver';
import type { Command } from './context';

export const setClusterPassword: Command = async ({ context: { secrets } }) => {
  const password = await vscode.window.showInputBox({
    title: 'Cluster Password',
    prompt: "Redis's password, kept in VS Code's secret storage. Leave it empty to forget the stored one.",
    password: true,
    ignoreFocusOut: true,
  });
  if (password === undefined) return;
  await (password ? secrets.store(QUEUE_PASSWORD, password) : secrets.delete(QUEUE_PASSWORD));
  vscode.window.setStatusBarMessage(`SparseLens: password ${password ? 'stored' : 'forgotten'}`, 5000);
};
