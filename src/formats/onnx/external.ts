// Tensors whose values are in other files. We read those ourselves, so no path in a model reaches ONNX Runtime.
import { statSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { explainFileError, InputError } from '../../base/errors';
import type { InputFile } from '../input-file';
import { isInside, leadsOutside } from '../links';
import { allTensors } from './nodes';
import type { ModelProto, TensorProto } from './proto';
import { deferred, expectedBytes } from './values';

export const EXTERNAL = 1;

function locate(modelPath: string, location: string): string {
  const folder = dirname(modelPath);
  const path = join(folder, location);
  const outside = new InputError(`Its data file, ${location}, is outside the model's folder.`);
  if (isAbsolute(location) || location.includes('\0') || !isInside(folder, path)) throw outside;
  try {
    if (leadsOutside(path, folder, [modelPath])) throw outside;
    if (!statSync(path).isFile()) throw new InputError(`${path} is not a regular file.`);
    return path;
  } catch (error) {
    throw explainFileError(error, 'read', path);
  }
}

/** Turns each reference to a data file into deferred data. Gives why, as a clause, for those that cannot be read. */
export function attachExternalData(
  model: ModelProto,
  modelPath: string,
  open: (path: string) => InputFile,
): Map<TensorProto, string> {
  const faults = new Map<TensorProto, string>();
  for (const tensor of allTensors(model)) {
    if (tensor.dataLocation !== EXTERNAL) continue;
    const entries = new Map(tensor.externalData?.map(({ key, value }) => [key, value]));
    Object.assign(tensor, { dataLocation: undefined, externalData: undefined, rawData: undefined });
    try {
      const file = open(locate(modelPath, entries.get('location') ?? ''));
      const offset = Number(entries.get('offset') ?? 0);
      const bytes = Number(entries.get('length') ?? 0) || (expectedBytes(tensor) ?? file.size - offset);
      if (![offset, bytes].every((size) => Number.isInteger(size) && size >= 0) || offset + bytes > file.size) {
        throw new InputError(`${file.path} is truncated, and the data lies past its end.`);
      }
      tensor.deferredData = { bytes, read: (start, length) => file.read(offset + start, length) };
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      faults.set(tensor, error.message.replace(/^(Its|Cannot)/, (word) => word.toLowerCase()).slice(0, -1));
      tensor.deferredData = deferred(0, () => new Uint8Array());
    }
  }
  return faults;
}
