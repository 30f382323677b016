// Samples from NumPy's .npy and .npz files.
import { InputError } from '../base/errors';
import { type Tensor, TOKEN_INPUT } from '../base/tensor';
import type { Checkpoint } from '../formats/checkpoint';
import { readArrays } from '../formats/numpy/arrays';
import { countOf } from '../formats/storage-types';
import {
  CALIBRATION_SAMPLES,
  convert,
  describeInput,
  isFloat,
  type ModelInput,
  numbersOf,
  type TensorSpec,
  takeRows,
} from './feed';
import type { Pixels } from './images/pixels';
import { imageLayout } from './images/preprocessing';
import { type ImageSet, imageSamples } from './images/samples';
import type { SampleRequest, Samples } from './samples';
import { counted, fingerprint, select } from './selection';
import { SHORTEST_WINDOW, type TokenSpec, tokenWindows } from './text/windows';

export const ARRAY_FILE = /\.np[yz]$/i;
const LABELS = 'labels';
const IMAGES = 'images';

type Arrays = ReadonlyMap<string, Tensor>;

/** The array with an input's name; for a model of one input, also `images` or the only array. */
function arrayName(arrays: Arrays, input: ModelInput, alone: boolean, path: string): string {
  const names = [...arrays.keys()].filter((name) => name !== LABELS);
  if (arrays.has(input.name)) return input.name;
  if (alone && arrays.has(IMAGES)) return IMAGES;
  if (alone && names.length === 1) return names[0];
  const held = [...arrays.keys()].map((name) => `"${name}"`).join(', ');
  throw new InputError(`${path} has no array for the model's input ${describeInput(input)}. It holds ${held}.`);
}

function labelsOf(arrays: Arrays, count: number, path: string): Int32Array | undefined {
  const labels = arrays.get(LABELS);
  if (!labels) return undefined;
  const values = numbersOf(labels);
  if (values.length !== count)
    throw new InputError(
      `"labels" in ${path} must hold one class for each of ${count} samples; its shape is [${labels.dims.join(', ')}].`,
    );
  const invalid = values.find((value) => !(Number.isInteger(value) && value >= 0 && value < 2 ** 31));
  if (invalid !== undefined) throw new InputError(`"labels" in ${path} holds ${invalid}, which is not a class number.`);
  return new Int32Array(values);
}

/** uint8 [n, height, width], [n, height, width, channels] or [n, channels, height, width]. */
function imagesOf({ dims, data }: Tensor, arrays: Arrays, path: string): ImageSet {
  const [count, ...shape] = dims;
  const planar = shape.length === 3 && shape[2] > 4;
  const [height, width, channels = 1] = planar ? [shape[1], shape[2], shape[0]] : shape;
  if (shape.length > 3 || channels > 4)
    throw new InputError(
      `The images in ${path} have the shape [${dims.join(', ')}], not [n, height, width, channels].`,
    );
  const bytes = countOf(shape);
  const stored = (index: number): Uint8Array => (data as Uint8Array).subarray(index * bytes, (index + 1) * bytes);
  const pixels = (index: number): Pixels => {
    const image = stored(index);
    const interleaved = planar
      ? image.map((_, at) => image[(at % channels) * height * width + Math.floor(at / channels)])
      : image;
    return { height, width, channels, data: interleaved };
  };
  return { path, count, shape, labels: labelsOf(arrays, count, path), warnings: [], stored, pixels };
}

function checkFits(array: Tensor, name: string, input: ModelInput, count: number, path: string): void {
  const subject = `"${name}" in ${path} (${array.type} [${array.dims.join(', ')}])`;
  const shaped =
    array.dims.length === input.dims.length &&
    array.dims.every((size, axis) => axis === 0 || size === (input.dims[axis] ?? size));
  if (!shaped || (isFloat(array.type) && !isFloat(input.type)))
    throw new InputError(`${subject} does not fit the model's input ${describeInput(input)}.`);
  if (array.dims[0] !== count) throw new InputError(`${subject} must have ${count} samples, like the first input.`);
}

function nonEmpty(arrays: Arrays, name: string, path: string): Tensor {
  const array = arrays.get(name) as Tensor;
  if (array.dims.length === 0 || array.data.length === 0)
    throw new InputError(`"${name}" in ${path} holds no samples.`);
  return array;
}

export function arraySamples(
  checkpoint: Checkpoint,
  { inputs }: TensorSpec,
  request: SampleRequest,
  path: string,
): Samples {
  const arrays = readArrays(path);
  const names = inputs.map((input) => arrayName(arrays, input, inputs.length === 1, path));
  const sources = names.map((name) => nonEmpty(arrays, name, path));
  const arePixels = inputs.length === 1 && sources[0].type === 'uint8' && sources[0].dims.length >= 3;
  if (arePixels && (names[0] === IMAGES || names[0] !== inputs[0].name) && imageLayout(inputs[0]))
    return imageSamples(checkpoint, inputs[0], imagesOf(sources[0], arrays, path), request);

  const [count] = sources[0].dims;
  for (const [index, input] of inputs.entries()) checkFits(sources[index], names[index], input, count, path);
  const labels = labelsOf(arrays, count, path);
  const { indices, warnings } = select(count, request, CALIBRATION_SAMPLES, `${path} has ${counted(count, 'sample')}`);
  const chosen = sources.map((source) => (indices.length === count ? source : takeRows(source, indices)));
  const broken = chosen.findIndex((array) => isFloat(array.type) && !numbersOf(array).every(Number.isFinite));
  if (broken >= 0) throw new InputError(`"${names[broken]}" in ${path} holds NaN or infinite values.`);
  const ignored = (request.imageSize ?? request.imageMean ?? request.imageStd) !== undefined;
  return {
    count: indices.length,
    labels: labels && Int32Array.from(indices, (index) => labels[index]),
    fingerprint: fingerprint(
      [inputs, chosen.map(({ type, dims }) => [type, dims])],
      chosen.map(({ data }) => data),
    ),
    warnings: ignored
      ? [...warnings, `${path} is fed as it is: the image options apply only to uint8 "images".`]
      : warnings,
    batch(start, end) {
      const rows = indices.slice(start, end).map((_, offset) => start + offset);
      return Object.fromEntries(
        inputs.map(({ name, type }, index) => [name, convert(takeRows(chosen[index], rows), type)]),
      );
    },
  };
}

/** Text that is already tokenized: one run of ids, or a window in each row. */
export function tokenArraySamples(spec: TokenSpec, request: SampleRequest, path: string): Samples {
  const arrays = readArrays(path);
  const name = arrayName(arrays, { name: TOKEN_INPUT, type: 'int64', dims: [null, null] }, true, path);
  const array = nonEmpty(arrays, name, path);
  const rowLength = array.dims.length === 2 && array.dims[0] > 1 ? array.dims[1] : undefined;
  if (isFloat(array.type) || array.dims.length > 2 || (rowLength ?? SHORTEST_WINDOW) < SHORTEST_WINDOW)
    throw new InputError(
      `"${name}" in ${path} is ${array.type} [${array.dims.join(', ')}], not token ids. This model reads text.`,
    );
  if (rowLength && request.length && rowLength % request.length !== 0)
    throw new InputError(
      `The rows of ${path} have ${rowLength} tokens, which --length ${request.length} does not divide.`,
    );
  const samples = tokenWindows(numbersOf(array), spec, { ...request, length: request.length ?? rowLength }, path);
  const mask = arrays.get('attention_mask');
  if (!mask || !numbersOf(mask).includes(0)) return samples;
  return {
    ...samples,
    warnings: [...samples.warnings, `The padding in ${path} is read as text: attention_mask is not used.`],
  };
}
