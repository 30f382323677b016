import { InputError } from '../../base/errors';

/** Half of the longest string that JavaScript holds, and thousands of times what calibration needs. */
export const MOST_TEXT_BYTES = 256 * 2 ** 20;

export function tooMuchText(path: string): InputError {
  return new InputError(`${path} holds more than ${MOST_TEXT_BYTES / 2 ** 20} MB of text. Use a part of it.`);
}
