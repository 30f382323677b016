import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readImage } from '../../src/data/images/decode';
import { centerCrop, withChannels } from '../../src/data/images/pixels';
import { FILTERS, resize } from '../../src/data/images/resize';
import { loadSamples } from '../../src/data/load';
import expected from '../fixtures/data/expected.json';
import { describeShared, shared } from '../support/needs';
import { fixture, folderMaker, modelIn, npy, npz } from './support';

const folderWith = folderMaker();
const PNG = readFileSync(fixture('noise.png'));
const bytes = (base64) => [...Buffer.from(base64, 'base64')];
const rgb = (name) => withChannels(readImage(fixture(name)), 3);
const takes = (dims, type = 'float32', name = 'x') => ({ kind: 'tensors', inputs: [{ name, type, dims }] });
const fileWith = (name, content) => join(folderWith({ [name]: content }), name);
const load = (spec, path, request = {}, model = modelIn(folderWith({}))) =>
  loadSamples(model, spec, { path, purpose: 'evaluation', ...request });
const near = (values) => values.map((value) => expect.closeTo(value, 4));

describe("PIL's pixels", () => {
  test.each(expected.resized)('filter $filter to $size', ({ filter, size, pixels }) => {
    expect([...resize(rgb('noise.png'), size, FILTERS[filter]).data]).toEqual(bytes(pixels));
  });

  test('grey', () => {
    expect([...withChannels(rgb('noise.png'), 1).data]).toEqual(bytes(expected.grey));
  });

  test('JPEG, up to the way that colour is upsampled', () => {
    const { data } = rgb('ramp.jpg');
    const distance = bytes(expected.jpeg).reduce((sum, value, at) => sum + Math.abs(value - data[at]), 0);
    expect(distance / data.length).toBeLessThan(4);
  });

  test('a crop larger than the image is padded', () => {
    const dot = { height: 1, width: 1, channels: 1, data: Uint8Array.of(9) };
    expect([...centerCrop(dot, [3, 3]).data]).toEqual([0, 0, 0, 0, 9, 0, 0, 0, 0]);
  });
});

describe('image folders', () => {
  const SPEC = takes([null, 3, 6, 6]);
  const PETS = folderWith({
    'dog/1.png': PNG,
    'dog/2.PNG': PNG,
    'cat/1.png': PNG,
    'cat/2.jpeg': PNG,
    'cat/._1.png': 'x',
  });

  test('follow preprocessor_config.json, in either axis order', async () => {
    const config = {
      size: { shortest_edge: 8 },
      crop_size: 6,
      resample: 3,
      image_mean: [0.5, 0.4, 0.3],
      image_std: 0.25,
    };
    const model = modelIn(folderWith({ 'preprocessor_config.json': config }));
    const interleaved = bytes(expected.shortestEdge8Cropped6).map(
      (value, at) => (value / 255 - config.image_mean[at % 3]) * 4,
    );
    const planar = [0, 1, 2].flatMap((channel) => interleaved.filter((_, at) => at % 3 === channel));
    const first = await load(takes([null, 3, null, null]), PETS, {}, model);
    expect(first.warnings).toEqual([]);
    expect(first.batch(1, 2).x.dims).toEqual([1, 3, 6, 6]);
    expect([...first.batch(1, 2).x.data]).toEqual(near(planar));
    expect([...(await load(takes([1, 6, 6, 3]), PETS, {}, model)).batch(0, 1).x.data]).toEqual(near(interleaved));
  });

  test('without settings are scaled to 0..1, with a warning', async () => {
    const samples = await load(takes([null, 1, null, null]), PETS);
    expect([...samples.batch(0, 1).x.data]).toEqual(near(bytes(expected.grey).map((value) => value / 255)));
    expect(samples.warnings).toEqual([expect.stringContaining('--image-mean')]);
    expect((await load(takes([null, 1, null, null]), PETS, { imageMean: [0.5] })).fingerprint).not.toBe(
      samples.fingerprint,
    );
  });

  test.each([
    [PETS, {}, 'evaluation', [0, 1, 0, 1]],
    [PETS, {}, 'calibration', [0, 0, 1, 1]],
    [PETS, { label2id: { 'tabby, Cat': '7', dog: 2 } }, 'evaluation', [7, 2, 7, 2]],
    [PETS, { label2id: { cat: 0, fish: 1 } }, 'calibration', undefined],
    [folderWith({ '10/a.png': PNG, '2/a.png': PNG }), { label2id: { LABEL_0: 0 } }, 'evaluation', [10, 2]],
    [folderWith({ 'a.png': PNG }), {}, 'evaluation', undefined],
  ])('have classes: %#', async (folder, config, purpose, labels) => {
    const samples = await load(SPEC, folder, { purpose }, modelIn(folder, config));
    expect(samples.labels && [...samples.labels]).toEqual(labels);
  });

  test.each([
    [undefined, {}, /built-in text does not suit.*PNG or JPEG.*"x" \(float32 \[any, 3, 6, 6\]\)/],
    [fixture('vocab.txt'), {}, /cannot read .*vocab.txt/],
    [folderWith({ 'a.txt': 'a' }), {}, /no PNG or JPEG/],
    [folderWith({ 'a.png': PNG.subarray(0, 99) }), {}, /a.png cannot be read/],
    [PETS, { imageSize: 7 }, /--image-size 7 does not fit/],
    [PETS, { imageMean: [0, 1] }, /--image-mean needs one number/],
    [PETS, { imageStd: [0] }, /--image-std must be positive/],
    [PETS, {}, /folder "dog" .* is not a class.*"dogs"/, { label2id: { cat: 0, dogs: 1 } }],
  ])('are refused: %#', async (path, request, message, config) => {
    await expect(load(SPEC, path, request, modelIn(PETS, config))).rejects.toThrow(message);
  });
});

describe('arrays', () => {
  const X = npy(Float64Array.of(1, 2, 3, 4, 5, 6, 7, 8), [4, 2]);

  test('named as the inputs are fed as they are, in the types of the inputs', async () => {
    const spec = { kind: 'tensors', inputs: [...takes([null, 2]).inputs, ...takes([null], 'int64', 'n').inputs] };
    const path = fileWith(
      'a.npz',
      npz({ x: X, n: npy(Int32Array.of(5, 6, 7, 8)), labels: npy(Uint8Array.of(3, 2, 1, 0)) }),
    );
    const samples = await load(spec, path, { purpose: 'calibration', count: 2 });
    expect([...samples.labels]).toEqual([3, 1]);
    expect(samples.batch(1, 2)).toEqual({
      x: { type: 'float32', dims: [1, 2], data: Float32Array.of(5, 6) },
      n: { type: 'int64', dims: [1], data: BigInt64Array.of(7n) },
    });
  });

  test('a lone array feeds a lone input', async () => {
    const samples = await load(takes([1, 2], 'float16'), fileWith('a.npy', X));
    expect(samples.batch(0, 1).x.data).toEqual(Uint16Array.of(0x3c00, 0x4000));
  });

  test.each([
    [[1, 2, 2], takes([null, 4]), [0, 1, 2, 5]],
    [[1, 2, 2], takes([null, 1, 2, 2], 'uint8'), [0, 51, 102, 255]],
    [[1, 1, 2, 2], takes([null, 3, 1, 2]), [0, 2, 0, 2, 0, 2]],
  ])('uint8 images of shape %j are preprocessed: %#', async (shape, spec, values) => {
    const path = fileWith('a.npz', npz({ images: npy(Uint8Array.of(0, 51, 102, 255), shape) }));
    expect([...(await load(spec, path, { imageStd: [0.2] })).batch(0, 1).x.data]).toEqual(near(values));
  });

  test.each([
    [{ a: X, b: X }, /no array for the model's input "x".*"a", "b"/],
    [{ x: npy(new Float32Array(6), [2, 3]) }, /\[2, 3\]\) does not fit/],
    [{ x: npy(new Float32Array(0), [0, 2]) }, /no samples/],
    [{ x: npy(Float32Array.of(1, NaN), [1, 2]) }, /NaN/],
    [{ x: X, labels: npy(Int32Array.of(1)) }, /one class for each of 4 samples/],
    [{ x: X, labels: npy(Float32Array.of(0, 1, 2, 0.5)) }, /holds 0.5/],
  ])('are refused: %#', async (arrays, message) => {
    await expect(load(takes([null, 2]), fileWith('a.npz', npz(arrays)))).rejects.toThrow(message);
  });
});

describeShared('CIFAR-10', () => {
  test('a PNG file and its row of the .npz give the same input and class', async () => {
    const spec = takes([null, 3, 32, 32]);
    const rows = await load(spec, shared('data/images/cifar10/cifar10-test-2000.npz'));
    const files = await load(spec, shared('data/images/cifar10/png'));
    expect([rows.count, files.count]).toEqual([2000, 30]);
    // cat/0.png comes first in the fourth class.
    expect(files.batch(3, 4)).toEqual(rows.batch(0, 1));
    expect([files.labels[3], rows.labels[0]]).toEqual([3, 3]);
  });
});
