#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { version } from '../../package.json';
import { RequestCancelled, RequestFailed } from '../protocol/rpc';
import { addCache } from './commands/cache';
import { addCalibrate } from './commands/calibrate';
import { addCompress, addRun } from './commands/compress';
import { addDiff } from './commands/diff';
import { addEval } from './commands/eval';
import { addInspect } from './commands/inspect';
import { addMethods } from './commands/methods';
import { addReport } from './commands/report';
import { addSensitivity } from './commands/sensitivity';
import { addWorker } from './commands/worker';
import { printable } from './output';

const EXIT = { failed: 1, badInput: 2, interrupted: 130 };

function report(error: unknown): number {
  // Commander has printed its own message.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.badInput;
  if (error instanceof RequestCancelled) {
    console.error('Cancelled. Finished layers are cached, so the same command resumes.');
    return EXIT.interrupted;
  }
  if (error instanceof RequestFailed && error.input) {
    console.error(`error: ${printable(error.message)}`);
    return EXIT.badInput;
  }
  console.error(error instanceof RequestFailed ? (error.remoteStack ?? error.message) : error);
  return EXIT.failed;
}

const program = new Command('sparselens')
  .description('Compress a neural network, and measure what that does to it.')
  .version(version)
  // A suggestion stays on its error's line.
  .configureOutput({ outputError: (text, write) => write(text.replace(/\n(?=.)/g, ' ')) })
  .exitOverride();
for (const add of [
  addInspect,
  addMethods,
  addCompress,
  addRun,
  addCalibrate,
  addSensitivity,
  addEval,
  addDiff,
  addCache,
  addWorker,
  addReport,
])
  add(program);

// A reader such as `head` may close the pipe early.
process.stdout.on('error', () => {});
program.parseAsync().catch((error) => {
  process.exitCode = report(error);
});
