// Finds and waits for processes, through Linux's /proc.
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';

function procFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

/** The fields after the name: the state, the parent, and so on. */
const statusOf = (pid) => procFile(pid, 'stat').split(') ').at(-1).split(' ');

export const isAlive = (pid) => !['', 'Z'].includes(statusOf(pid)[0]);

/** User and system time, of all of its threads. */
export const cpuSecondsOf = (pid) => (Number(statusOf(pid)[11]) + Number(statusOf(pid)[12])) / 100;

/** Of this process's children that have ended. */
export const reapedCpuSeconds = () => (Number(statusOf('self')[13]) + Number(statusOf('self')[14])) / 100;

function descendsFrom(pid, ancestor) {
  const parent = Number(statusOf(pid)[1]);
  return parent === ancestor || (parent > 1 && descendsFrom(parent, ancestor));
}

/** The id of an engine's child process that was started by `ancestor` or under it, if there is one. */
export function engineProcessOf(ancestor) {
  const isEngine = (pid) => procFile(pid, 'cmdline').includes('engine-process.js') && descendsFrom(pid, ancestor);
  return readdirSync('/proc').map(Number).filter(Boolean).find(isEngine);
}

/** The first truthy value of `condition`. */
export async function until(condition) {
  for (const deadline = Date.now() + 90_000; Date.now() < deadline; await pause(20)) {
    const value = await condition();
    if (value) return value;
  }
  throw new Error(`Never true: ${condition}`);
}
