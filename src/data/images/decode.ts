import { decode as decodeJpeg } from 'jpeg-js';
import { PNG } from 'pngjs';
import { InputError, messageOf } from '../../base/errors';
import { readFile } from '../../base/text';
import type { Pixels } from './pixels';

export const MOST_PIXELS = 64_000_000;

function decodeBytes(bytes: Buffer): { width: number; height: number; data: Uint8Array } {
  if (bytes.toString('latin1', 1, 4) === 'PNG') {
    if (bytes.readUInt32BE(16) * bytes.readUInt32BE(20) > MOST_PIXELS)
      throw new Error(`it has more than ${MOST_PIXELS / 1e6} million pixels`);
    return PNG.sync.read(bytes);
  }
  if (bytes[0] !== 0xff || bytes[1] !== 0xd8) throw new Error('it is neither PNG nor JPEG');
  return decodeJpeg(bytes, { useTArray: true, maxResolutionInMP: MOST_PIXELS / 1e6, maxMemoryUsageInMB: 1536 });
}

/** RGBA. The content decides the format, since data sets hold PNG files named .jpeg. */
export function readImage(path: string): Pixels {
  const bytes = readFile(path);
  try {
    const { width, height, data } = decodeBytes(bytes);
    if (width * height === 0) throw new Error('it has no pixels');
    return { width, height, channels: 4, data };
  } catch (error) {
    throw new InputError(`The image ${path} cannot be read: ${messageOf(error)}.`);
  }
}
