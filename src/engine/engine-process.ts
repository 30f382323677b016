// The main thread of the engine's child process. It only relays, so it hears Cancel while the engine's thread computes.
import { constants, getPriority, setPriority } from 'node:os';
import { type Host, type RelayMessage, startThread } from '../protocol/hosts';
import { CONTROL, type ReplyMessage } from '../protocol/rpc';

/** How long an orphan has to reach its next check for Cancel and remove its partial files. */
const ORPHAN_MS = 2000;

const cells = new Map<number, Int32Array>();
let thread: Host | undefined;
let closing = false;

function pass(reply: ReplyMessage): void {
  if (reply.type !== 'event') cells.delete(reply.id);
  if (process.connected) process.send?.(reply, undefined, undefined, () => {});
}

function close(): void {
  if (!closing) thread?.post('close');
  closing = true;
}

process.on('message', (message: RelayMessage) => {
  if (message.type === 'start') {
    // On Linux this is of one thread, and those that it starts.
    if (message.settings.background) setPriority(Math.max(getPriority(), constants.priority.PRIORITY_BELOW_NORMAL));
    thread = startThread(message.script, message.settings, pass);
    void thread.ended.then((failure) => {
      if (!closing) console.error(failure.message);
      process.exitCode = closing ? 0 : 1;
      if (process.connected) process.disconnect();
    });
  } else if (message.type === 'request') {
    const control = new Int32Array(new SharedArrayBuffer(4)).fill(message.control);
    cells.set(message.request.id, control);
    thread?.post({ ...message.request, control });
  } else if (message.type === 'control') {
    const cell = cells.get(message.id);
    if (cell) Atomics.store(cell, 0, message.control);
  } else close();
});

process.on('disconnect', () => {
  for (const cell of cells.values()) Atomics.store(cell, 0, CONTROL.cancel);
  close();
  // `process.exit` would wait for the kernel that is running.
  setTimeout(() => process.kill(process.pid, 'SIGKILL'), ORPHAN_MS).unref();
});

// Ctrl+C reaches the whole process group, and the parent decides what it means.
process.on('SIGINT', () => {});
