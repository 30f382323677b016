import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { zipSync } from 'fflate';
import { root, scratchFolder } from '../support/needs';

export const fixture = (name) => join(root, 'test', 'fixtures', 'data', name);

/** Gives a function that writes files into a new folder and returns that folder. */
export function folderMaker() {
  const scratch = scratchFolder();
  let count = 0;
  return (files) => {
    const folder = join(scratch, String(count++));
    mkdirSync(folder);
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(join(folder, name)), { recursive: true });
      const isBytes = typeof content === 'string' || content instanceof Uint8Array;
      writeFileSync(join(folder, name), isBytes ? content : JSON.stringify(content));
    }
    return folder;
  };
}

/** As much of a checkpoint as reading data looks at. */
export const modelIn = (folder, config = {}) => ({ format: 'safetensors', path: folder, folder, config });

export function ggufWith(keys) {
  const config = Object.fromEntries(Object.entries(keys).map(([key, value]) => [`tokenizer.ggml.${key}`, value]));
  return { format: 'gguf', path: 'model.gguf', config };
}

const NUMPY_TYPES = {
  Uint8Array: '|u1',
  Int32Array: '<i4',
  BigInt64Array: '<i8',
  Float32Array: '<f4',
  Float64Array: '<f8',
};

export function npy(data, shape = [data.length]) {
  const header = `{'descr': '${NUMPY_TYPES[data.constructor.name]}', 'fortran_order': False, 'shape': (${shape},), }`;
  return Buffer.concat([
    Buffer.from(`\x93NUMPY\x01\0\x76\0${header.padEnd(117)}\n`, 'latin1'),
    Buffer.from(data.buffer),
  ]);
}

export const npz = (arrays) =>
  zipSync(Object.fromEntries(Object.entries(arrays).map(([name, bytes]) => [`${name}.npy`, bytes])));
