/** 8-bit pixels, [height, width, channels]. */
export interface Pixels {
  readonly height: number;
  readonly width: number;
  readonly channels: number;
  readonly data: Uint8Array;
}

export type Size = readonly [height: number, width: number];

/** To grey or RGB as PIL's `convert` does it: ITU-R 601 luma, and alpha dropped. */
export function withChannels(image: Pixels, channels: number): Pixels {
  if (image.channels === channels) return image;
  const { height, width, data: from } = image;
  const data = new Uint8Array(height * width * channels);
  const step = image.channels >= 3 ? 1 : 0;
  for (let at = 0, to = 0; to < data.length; at += image.channels) {
    const red = from[at];
    const green = from[at + step];
    const blue = from[at + 2 * step];
    if (channels === 1) {
      data[to++] = (red * 19595 + green * 38470 + blue * 7471 + 0x8000) >> 16;
    } else {
      data[to++] = red;
      data[to++] = green;
      data[to++] = blue;
    }
  }
  return { height, width, channels, data };
}

/** The middle of an image, on black where the image is the smaller. */
export function centerCrop(image: Pixels, [height, width]: Size): Pixels {
  if (image.height === height && image.width === width) return image;
  const { channels } = image;
  const top = Math.floor((image.height - height) / 2);
  const left = Math.floor((image.width - width) / 2);
  const first = Math.max(left, 0);
  const span = Math.min(width, image.width) * channels;
  const data = new Uint8Array(height * width * channels);
  for (let y = Math.max(top, 0); y < Math.min(top + height, image.height); y++) {
    const from = (y * image.width + first) * channels;
    data.set(image.data.subarray(from, from + span), ((y - top) * width + first - left) * channels);
  }
  return { height, width, channels, data };
}
