// The extension through VS Code's own API. The cases run in order, on one document.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import * as vscode from 'vscode';
import { engineProcessOf } from '../support/processes.mjs';

const folder = vscode.workspace.workspaceFolders[0].uri.fsPath;
const weights = join(folder, 'model', 'model.safetensors');
const saved = `${weights}.sparselens.json`;
const original = readFileSync(weights);
const extension = vscode.extensions.getExtension('sparselens.sparselens');
const [UP, DOWN] = ['model.layers.1.mlp.up_proj.weight', 'model.layers.1.mlp.down_proj.weight'];

const command = (name, ...args) => vscode.commands.executeCommand(name, ...args);
const active = () => extension.exports.active();
const methods = () =>
  active()
    ?.state.layers.map(({ name, method }) => `${name} ${method}`)
    .sort()
    .join();
const isDirty = () => vscode.window.tabGroups.activeTabGroup.activeTab.isDirty;

async function until(condition) {
  for (const deadline = Date.now() + 90_000; !condition(); await pause(50))
    assert.ok(Date.now() < deadline, `Never true: ${condition}. The layers are "${methods()}".`);
}

/** The workbench records an edit some promises after it hears of it, so an undo in the same packet would come first. */
const undo = () => vscode.commands.getCommands().then(() => command('undo'));

async function reopen() {
  await command('workbench.action.closeAllEditors');
  await until(() => !active());
  await command('sparselens.open', vscode.Uri.file(weights));
  await until(active);
}

const CASES = {
  async 'registers exactly the commands that it contributes'() {
    await extension.activate();
    const registered = (await vscode.commands.getCommands(true)).filter((id) => /^sparselens\.\w+$/.test(id));
    assert.deepEqual(
      registered.sort(),
      extension.packageJSON.contributes.commands.map((entry) => entry.command).sort(),
    );
  },

  async 'opens a model folder, and measures its sensitivity unasked'() {
    await command('sparselens.open', vscode.Uri.file(join(folder, 'model')));
    await until(() => active()?.state.sensitivity?.secondsLeft === 0);
    assert.ok(active().state.sensitivity.layers.every(({ sensitivity }) => sensitivity > 0));
    assert.equal(isDirty(), false);
  },

  async 'a step makes the editor dirty, and undo and redo walk the log'() {
    await command('sparselens.pruneLayer', { tensor: UP, step: { methods: ['sparsegpt'], pattern: '2:4' } });
    await command('sparselens.quantizeLayer', { tensor: UP, step: { methods: ['gptq'], bits: 4 } });
    assert.equal(methods(), `${UP} sparsegpt,gptq`);
    await until(isDirty);
    await undo();
    await until(() => methods() === `${UP} sparsegpt`);
    await undo();
    await until(() => methods() === '' && !isDirty());
    await command('redo');
    await until(() => methods() === `${UP} sparsegpt`);
  },

  async 'a refused step changes nothing'() {
    await command('sparselens.pruneLayer', { tensor: DOWN, step: { methods: ['wanda'], pattern: '2:7' } });
    assert.equal(active().recipe.steps.length, 1);
  },

  async 'Stop Early keeps the result, and records where it stopped'() {
    const running = command('sparselens.pruneLayer', {
      tensor: DOWN,
      step: { methods: ['armor'], options: { iterations: 1e8 } },
    });
    await until(() => active().busy);
    await command('sparselens.stopEarly');
    await running;
    assert.ok(active().recipe.steps[1].stopAfter >= 1);
    await command('sparselens.restoreLayer', { tensor: DOWN });
    assert.equal(methods(), `${UP} sparsegpt`);
  },

  async 'a whole-model run has a child process, whose death harms nothing else'() {
    const compress = (iterations) =>
      command('sparselens.compressModel', {
        step: { methods: ['armor'], layers: ['*.3.self_attn.*'], options: { iterations } },
      });
    const before = active().recipe;
    const killed = compress(1e8);
    if (process.platform === 'linux') {
      await until(() => active().busy && engineProcessOf(process.pid));
      process.kill(engineProcessOf(process.pid), 'SIGKILL');
    } else await until(() => active().busy).then(() => command('sparselens.cancel'));
    await killed;
    assert.equal(active().recipe, before);
    await compress(2);
    assert.equal(active().state.layers.length, 5);
    await undo();
    await until(() => methods() === `${UP} sparsegpt`);
  },

  async 'saves a recipe, reverts to it, and reopens with it'() {
    await command('workbench.action.files.save');
    await until(() => existsSync(saved) && !isDirty());
    await command('sparselens.removeStep', { step: active().recipe.steps[0] });
    await until(isDirty);
    assert.equal(methods(), '');
    await command('workbench.action.files.revert');
    await until(() => methods() === `${UP} sparsegpt`);
    await reopen();
    await until(() => methods() === `${UP} sparsegpt`);
  },

  async "a tensor's name in a text editor has a hover, and can be pruned"() {
    const script = join(folder, 'script.py');
    writeFileSync(script, 'print(model.model.layers.1.mlp.down_proj)\n');
    const cursor = new vscode.Position(0, 20);
    await vscode.window.showTextDocument(vscode.Uri.file(script), {
      selection: new vscode.Range(cursor, cursor),
      preview: false,
      viewColumn: 2,
    });
    const [hover] = await command('vscode.executeHoverProvider', vscode.Uri.file(script), cursor);
    assert.match(hover.contents[0].value, /Sensitivity/);
    await command('sparselens.pruneNamedLayer', { step: { methods: ['nowag'] } });
    assert.equal(methods(), `${DOWN} nowag,${UP} sparsegpt`);
  },

  async 'evaluates beside the dense model, and exports a folder'() {
    const { dense, compressed } = await command('sparselens.evaluate', {
      path: join(extension.extensionPath, 'media', 'sample-model-eval.txt'),
    });
    assert.ok(compressed.perplexity > dense.perplexity);
    await command('sparselens.export', { path: join(folder, 'exported') });
    assert.ok(existsSync(join(folder, 'exported', 'config.json')));
    assert.ok(!readFileSync(join(folder, 'exported', 'model.safetensors')).equals(original));
    assert.ok(readFileSync(weights).equals(original));
    await command('workbench.action.files.save');
  },

  async 'a recipe that cannot be read is kept when a new one is saved'() {
    writeFileSync(saved, '{"version": 1, "steps": [');
    await reopen();
    await command('sparselens.pruneLayer', { tensor: UP, step: { methods: ['magnitude'] } });
    await until(isDirty);
    await command('workbench.action.files.save');
    await until(() => !isDirty());
    assert.equal(readFileSync(`${saved}.bak`, 'utf8'), '{"version": 1, "steps": [');
  },

  async 'a checkpoint that changes on disk is read again, and its steps are run again'() {
    const { result } = active().state.layers[0];
    writeFileSync(weights, readFileSync(join(folder, 'exported', 'model.safetensors')));
    await until(() => ![undefined, result].includes(active().state.layers[0]?.result));
    assert.equal(active().state.layers[0].error, 0);
  },
};

export async function run() {
  for (const [name, body] of Object.entries(CASES)) {
    await body().catch((error) => {
      console.log(`FAILED ${name}\n${error.stack}`);
      throw error;
    });
    console.log(`ok ${name}`);
  }
  console.log(`${Object.keys(CASES).length} passed, 0 failed`);
}
