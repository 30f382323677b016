// Preloaded into the command line. At the Nth write or rename of a path that matches, it kills the process or fills the
// disk. FAULT is JSON: { call: 'write' | 'rename', path: a regular expression, count, action, filler }.
const fs = require('node:fs');

const { call, path, count, action, filler } = JSON.parse(process.env.FAULT);
const { openSync, renameSync, writeFileSync } = fs;
const paths = new Map();
let seen = 0;

const ACTIONS = {
  kill: () => process.kill(process.pid, 'SIGKILL'),
  /** `filler` is on a small file system, which this leaves without a free byte. */
  fill() {
    try {
      for (;;) writeFileSync(filler, Buffer.alloc(1 << 20), { flag: 'a' });
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
    }
  },
  pretendFull() {
    throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  },
};

function reach(made, at) {
  if (made === call && new RegExp(path).test(at) && ++seen === count) ACTIONS[action]();
}

fs.openSync = (opened, ...rest) => {
  const descriptor = openSync(opened, ...rest);
  paths.set(descriptor, opened);
  return descriptor;
};
fs.writeFileSync = (file, ...rest) => {
  reach('write', paths.get(file) ?? file);
  return writeFileSync(file, ...rest);
};
fs.renameSync = (from, to) => {
  reach('rename', from);
  return renameSync(from, to);
};
