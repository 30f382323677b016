import { closeSync, ftruncateSync, openSync, writeSync } from 'node:fs';

/** A bfloat16 checkpoint of zeros that takes no disk, with ones at the given places of its data. */
export function hollowCheckpoint(path, shapes, ones = []) {
  let end = 0;
  const fields = Object.entries(shapes).map(([tensor, shape]) => {
    const start = end;
    end += 2 * shape[0] * shape[1];
    return [tensor, { dtype: 'BF16', shape, data_offsets: [start, end] }];
  });
  const header = JSON.stringify(Object.fromEntries(fields)).padEnd(1016);
  const descriptor = openSync(path, 'w');
  writeSync(descriptor, BigUint64Array.of(1016n));
  writeSync(descriptor, header);
  ftruncateSync(descriptor, 1024 + end);
  for (const at of ones) writeSync(descriptor, Uint16Array.of(0x3f80), 0, 2, 1024 + 2 * at);
  closeSync(descriptor);
  return path;
}
