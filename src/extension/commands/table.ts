import * as vscode from 'vscode';
import { clearCache } from '../cache';
import { compareCheckpoints, swapCheckpoints } from '../compare/checkpoints';
import { compareMethods } from '../compare/methods';
import { exportReport } from '../compare/report';
import { log, showError } from '../messages';
import { planBudget } from '../plan/budget';
import { measureCurves } from '../plan/curves';
import { calibrateLayer, chooseCalibration, evaluate, measureSensitivity } from './calibration';
import { setClusterPassword } from './cluster';
import { compressModel, pruneLayer, quantizeLayer } from './compress';
import { type Argument, type Command, documentOf, type Services } from './context';
import { exportModel } from './export';
import { filterLayers, groupLayers, onNamedLayer, open, openSample, showLayer, sortLayers } from './navigate';
import { moveStepDown, moveStepUp, removeStep, restoreLayer, runSteps } from './steps';

/** Each is registered as `sparselens.<name>`, and listed in package.json. */
const COMMANDS: Record<string, Command> = {
  openSample,
  showLayer,
  pruneLayer,
  pruneNamedLayer: onNamedLayer(pruneLayer),
  compareNamedLayer: onNamedLayer(compareMethods),
  quantizeLayer,
  restoreLayer,
  compressModel,
  chooseCalibration,
  calibrateLayer,
  measureSensitivity,
  measureCurves,
  planBudget,
  evaluate,
  export: exportModel,
  exportReport,
  compareMethods,
  compareCheckpoints,
  swapCheckpoints,
  sortLayers,
  groupLayers,
  filterLayers,
  removeStep,
  moveStepUp,
  moveStepDown,
  runSteps,
  cancel: (services, argument) => documentOf(services, argument).work.cancel(),
  stopEarly: (services, argument) => documentOf(services, argument).work.stopEarly(),
  setClusterPassword,
  clearCache,
  showLog: () => log.show(),
};

function register(name: string, run: (argument?: Argument, selection?: Argument[]) => unknown): vscode.Disposable {
  return vscode.commands.registerCommand(`sparselens.${name}`, async (argument, selection) => {
    try {
      return await run(argument, selection);
    } catch (error) {
      return showError(error);
    }
  });
}

export function registerCommands(services: Services): vscode.Disposable {
  // An editor's menus pass its URI, whose `path` is no answer to a command's question.
  const argumentOf = (argument?: Argument): Argument => (argument instanceof vscode.Uri ? {} : (argument ?? {}));
  return vscode.Disposable.from(
    register('open', (uri) => open(services, uri)),
    ...Object.entries(COMMANDS).map(([name, command]) =>
      register(name, (argument, selection) => command(services, argumentOf(argument), selection)),
    ),
  );
}
