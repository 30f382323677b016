// Unsigned fields of 0 to 32 bits in one stream: field i starts at bit i · width, and each byte fills from its lowest bit.

type Fields = Uint8Array | Int32Array;

/** Enough for an index below `choices`. */
export function indexBits(choices: number): number {
  return Math.ceil(Math.log2(Math.max(choices, 1)));
}

export function packedBytes(count: number, width: number): number {
  return Math.ceil((count * width) / 8);
}

export function packBits(fields: Fields, width: number): Uint8Array {
  const bytes = new Uint8Array(packedBytes(fields.length, width));
  for (let index = 0, at = 0, used = 0; index < fields.length; index++) {
    const field = fields[index];
    bytes[at] |= field << used;
    for (let done = 8 - used, next = at + 1; done < width; done += 8) bytes[next++] = field >>> done;
    at += (used + width) >>> 3;
    used = (used + width) & 7;
  }
  return bytes;
}

export function unpackBitsInto<T extends Fields>(fields: T, bytes: Uint8Array, width: number): T {
  const mask = 2 ** width - 1;
  for (let index = 0, at = 0, used = 0; index < fields.length; index++) {
    let field = bytes[at] >>> used;
    for (let done = 8 - used, next = at + 1; done < width; done += 8) field |= bytes[next++] << done;
    fields[index] = field & mask;
    at += (used + width) >>> 3;
    used = (used + width) & 7;
  }
  return fields;
}
