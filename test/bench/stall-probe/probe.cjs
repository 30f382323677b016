// An extension that logs how long the extension host's event loop keeps a timer waiting.
const { appendFileSync, readFileSync } = require('node:fs');

const TICK_MS = 5;
const LOGGED_FROM_MS = 2;

/** Of this thread alone, so that a busy machine's waits can be told from the host's own work. */
const cpuMs = () => Number.parseInt(readFileSync('/proc/thread-self/schedstat', 'utf8'), 10) / 1e6;

exports.activate = () => {
  const log = (stall) => appendFileSync(process.env.SPARSELENS_STALLS, `${JSON.stringify(stall)}\n`);
  let last = { at: Date.now(), cpu: cpuMs() };
  setInterval(() => {
    const now = { at: Date.now(), cpu: cpuMs() };
    const late = now.at - last.at - TICK_MS;
    if (late >= LOGGED_FROM_MS) log({ from: last.at, late, cpu: now.cpu - last.cpu });
    last = now;
  }, TICK_MS);
};
