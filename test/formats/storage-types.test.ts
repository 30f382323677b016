import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { bytesOf, decode, encode } from '../../src/formats/storage-types';
import { packFields, unpackFieldsInto } from '../../src/linalg/codec';
import { zeros } from '../../src/linalg/matrix';
import { opened, storedBytes } from '../support/exports';
import { gaussian, maxDifference } from '../support/layers';
import { root } from '../support/needs';

const fixture = (name) => opened(join(root, 'test/fixtures/storage', name));
const everyHalf = Uint16Array.from({ length: 65536 }, (_, bits) => bits);

function plainHalf(bits) {
  const [exponent, fraction] = [(bits >> 10) & 31, (bits & 1023) / 1024];
  const special = fraction ? NaN : Infinity;
  const size = exponent === 31 ? special : exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14;
  return bits >> 15 ? -size : size;
}

describe('decoding', () => {
  test('gives every float16 its value', () => {
    const values = decode('F16', new Uint8Array(everyHalf.buffer));
    expect([...everyHalf].filter((bits) => !Object.is(values[bits], plainHalf(bits)))).toEqual([]);
  });

  test.each('Q4_0 Q4_1 Q5_0 Q5_1 Q8_0 Q2_K Q3_K Q4_K Q5_K Q6_K IQ4_NL IQ4_XS'.split(' '))(
    '%s equals the gguf package',
    async (name) => {
      const { checkpoint } = await fixture('blocks.gguf');
      expect(maxDifference(checkpoint.readFloats(name), checkpoint.readFloats(`${name}.values`))).toBe(0);
      expect(maxDifference(checkpoint.readFloats(name, 1, 2), checkpoint.readFloats(`${name}.values`, 1, 2))).toBe(0);
    },
  );

  test('Q8_K is a float32 scale times signed bytes', () => {
    const block = Buffer.alloc(bytesOf('Q8_K', [256]), 7);
    block.writeFloatLE(0.5);
    for (let index = 0; index < 256; index++) block.writeInt8(index - 128, 4 + index);
    expect([...decode('Q8_K', block)]).toEqual(Array.from({ length: 256 }, (_, index) => (index - 128) / 2));
  });

  test.each(['e4m3fn', 'e5m2', 'e4m3fnuz', 'e5m2fnuz', 'e8m0fnu'])('float8 %s equals PyTorch', async (kind) => {
    const { checkpoint } = await fixture('float8.safetensors');
    expect([...checkpoint.readFloats(`float8_${kind}`)]).toEqual([...checkpoint.readFloats(`float8_${kind}.values`)]);
  });
});

describe('encoding', () => {
  test.each(['F16', 'BF16', 'Q4_0', 'Q4_1', 'Q8_0'])("%s gives the gguf package's bytes", async (dtype) => {
    const model = await fixture('blocks.gguf');
    expect(Buffer.from(encode(dtype, model.checkpoint.readFloats('unrounded')))).toEqual(
      storedBytes(model, `${dtype}.rounded`),
    );
  });

  test.each([
    ['Q4_0', 8],
    ['Q4_1', 14],
    ['Q8_0', 240],
  ])('%s keeps zeros zero, and the rest within a step', (dtype, steps) => {
    fc.assert(
      fc.property(fc.nat(), fc.integer({ min: -12, max: 8 }), fc.constantFrom(0, -3, 3), (seed, power, mean) => {
        const values = gaussian(1, 32, seed).data.map((value, index) => (index % 3 ? (value + mean) * 2 ** power : 0));
        const rounded = decode(dtype, encode(dtype, values));
        expect(rounded.filter((value, index) => index % 3 === 0 && value !== 0).length).toBe(0);
        expect(maxDifference(rounded, values)).toBeLessThan(
          (Math.max(...values) - Math.min(...values)) / steps + 2 ** -17,
        );
      }),
    );
  });
});

describe('packed fields', () => {
  test('lie lowest first', () => {
    const data = Uint8Array.from([-8, -1, 0, 1, 2, 3, 4, 7], (code) => code + 8);
    expect(Buffer.from(packFields({ rows: 1, cols: 8, data }, 4)).readUInt32LE()).toBe(0xfcba9870);
  });

  test('come back from rows of any length', () => {
    fc.assert(
      fc.property(fc.constantFrom(2, 4, 8), fc.integer({ min: 1, max: 40 }), (bits, cols) => {
        const data = Uint8Array.from({ length: 3 * cols }, (_, index) => (index * 37) % 2 ** bits);
        const unpacked = unpackFieldsInto(zeros(3, cols), bits, packFields({ rows: 3, cols, data }, bits));
        expect([...unpacked.data]).toEqual([...data].map((code) => code - 2 ** (bits - 1)));
      }),
    );
  });
});
