// How a model wants its images, from its input, its preprocessor_config.json and the user's options.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod';
import { InputError } from '../../base/errors';
import { readJsonObject } from '../../base/text';
import { describeInput, type ModelInput } from '../feed';
import type { ReadOptions } from '../samples';
import { MOST_PIXELS } from './decode';
import { centerCrop, type Pixels, type Size, withChannels } from './pixels';
import { FILTERS, resize } from './resize';

const CONFIG_FILE = 'preprocessor_config.json';
const BILINEAR = 2;
/** From this size on, ConvNeXt's processor ignores `crop_pct` and squeezes the whole image. */
const UNCROPPED_EDGE = 384;
const LONGEST_SIDE = 4096;

const side = z.int().min(1).max(LONGEST_SIDE);
const extent = z.union([side, z.object({ height: side, width: side }), z.object({ shortest_edge: side })]);
const perChannel = z.union([z.number().transform((value) => [value]), z.array(z.number())]);
const CONFIG = z.object({
  do_resize: z.boolean().nullish(),
  size: extent.nullish(),
  resample: z
    .int()
    .min(0)
    .max(FILTERS.length - 1)
    .nullish(),
  do_center_crop: z.boolean().nullish(),
  crop_size: extent.nullish(),
  crop_pct: z.number().min(0.1).max(1).nullish(),
  do_rescale: z.boolean().nullish(),
  rescale_factor: z.number().nullish(),
  do_normalize: z.boolean().nullish(),
  image_mean: perChannel.nullish(),
  image_std: perChannel.nullish(),
});
type Config = z.infer<typeof CONFIG>;

interface Layout {
  readonly channels: number;
  readonly channelsLast: boolean;
  /** Absent where the model takes any size. */
  readonly size?: Size;
}

export interface Preprocessing extends Required<Layout> {
  /** What comes before the crop to `size`: an exact size, the length of the shorter side, or nothing. */
  readonly resize?: Size | number;
  readonly filter: number;
  /** A pixel p becomes p · scale + shift, per channel. */
  readonly scale: readonly number[];
  readonly shift: readonly number[];
  readonly warnings: readonly string[];
}

type Geometry = Pick<Preprocessing, 'resize' | 'size'>;

/** Absent if the input cannot be an image. One without a channel axis is grey, and a flat one a square. */
export function imageLayout({ dims }: ModelInput): Layout | undefined {
  const sized = (height: number | null, width: number | null): Size | undefined =>
    height && width ? [height, width] : undefined;
  const isChannels = (count: number | null): count is number => count === 1 || count === 3;
  const [, a, b, c] = dims;
  if (dims.length === 4 && isChannels(a)) return { channels: a, channelsLast: false, size: sized(b, c) };
  if (dims.length === 4 && isChannels(c)) return { channels: c, channelsLast: true, size: sized(a, b) };
  // Optimum's exports leave every dimension open.
  if (dims.length === 4 && a === null) return { channels: 3, channelsLast: false, size: sized(b, c) };
  if (dims.length === 3) return { channels: 1, channelsLast: false, size: sized(a, b) };
  const edge = Math.sqrt(a ?? NaN);
  return dims.length === 2 && Number.isInteger(edge)
    ? { channels: 1, channelsLast: false, size: [edge, edge] }
    : undefined;
}

function readConfig(folder: string): Config {
  const path = join(folder, CONFIG_FILE);
  const { data, error } = CONFIG.safeParse(existsSync(path) ? readJsonObject(path) : {});
  if (data) return data;
  throw new InputError(`${path} has a value of "${String(error.issues[0].path[0])}" that SparseLens cannot use.`);
}

function sizeOf(given: z.infer<typeof extent>): Size {
  if (typeof given === 'number') return [given, given];
  return 'height' in given ? [given.height, given.width] : [given.shortest_edge, given.shortest_edge];
}

function configuredGeometry(config: Config): Geometry | undefined {
  const crop = config.do_center_crop !== false && config.crop_size ? sizeOf(config.crop_size) : undefined;
  if (config.do_resize === false || !config.size) return crop && { size: crop };
  const size = sizeOf(config.size);
  if (config.crop_pct) return { size, resize: size[0] < UNCROPPED_EDGE ? Math.trunc(size[0] / config.crop_pct) : size };
  const keepsShape = typeof config.size === 'number' ? crop !== undefined : 'shortest_edge' in config.size;
  return { size: crop ?? size, resize: keepsShape ? size[0] : size };
}

function geometry(
  config: Config,
  input: ModelInput,
  fixed: Size | undefined,
  asked: number | undefined,
  first: Size,
): Geometry {
  if (asked !== undefined && !side.safeParse(asked).success)
    throw new InputError(`--image-size must be a whole number from 1 to ${LONGEST_SIDE}, not ${asked}.`);
  if (asked !== undefined && fixed?.some((length) => length !== asked))
    throw new InputError(`--image-size ${asked} does not fit the model's input ${describeInput(input)}.`);
  const configured = configuredGeometry(config);
  const size = fixed ?? (asked === undefined ? (configured?.size ?? first) : sizeOf(asked));
  if (configured?.size.join() === size.join()) return configured;
  return { size, resize: size[0] === size[1] ? size[0] : size };
}

function channelValues(values: readonly number[], channels: number, option: string): number[] {
  if ((values.length !== 1 && values.length !== channels) || !values.every(Number.isFinite))
    throw new InputError(
      `${option} needs one number, or one for each of the model's ${channels} channels; it has ${values.join(', ')}.`,
    );
  return Array.from({ length: channels }, (_, channel) => values[channel % values.length]);
}

function normalization(
  config: Config,
  channels: number,
  options: ReadOptions,
): Pick<Preprocessing, 'scale' | 'shift' | 'warnings'> {
  const configured = config.do_normalize === false ? undefined : config;
  const mean = channelValues(options.imageMean ?? configured?.image_mean ?? [0], channels, '--image-mean');
  const std = channelValues(options.imageStd ?? configured?.image_std ?? [1], channels, '--image-std');
  if (std.some((value) => value <= 0)) throw new InputError(`--image-std must be positive, not ${std.join(', ')}.`);
  const factor = config.do_rescale === false ? 1 : (config.rescale_factor ?? 1 / 255);
  const stated = options.imageMean ?? options.imageStd ?? config.do_normalize ?? config.image_mean ?? undefined;
  const guess = `Pixels are scaled to 0..1 and not normalized. If the model expects otherwise, give --image-mean and --image-std, or put its ${CONFIG_FILE} beside it.`;
  return {
    scale: std.map((value) => factor / value),
    shift: std.map((value, channel) => -mean[channel] / value),
    warnings: stated === undefined ? [guess] : [],
  };
}

/** `first` is the size of the first image, which a model of any size is fed if nothing says otherwise. */
export function planPreprocessing(folder: string, input: ModelInput, options: ReadOptions, first: Size): Preprocessing {
  const layout = imageLayout(input);
  if (!layout) throw new InputError(`The model's input ${describeInput(input)} is not a grey or RGB image.`);
  const config = readConfig(folder);
  const raw = input.type === 'uint8' && { do_rescale: false, do_normalize: false };
  return {
    ...layout,
    ...geometry(config, input, layout.size, options.imageSize, first),
    ...normalization({ ...config, ...raw }, layout.channels, raw ? {} : options),
    filter: config.resample ?? BILINEAR,
  };
}

/** The image in the model's colours and size. */
export function fitImage(original: Pixels, plan: Preprocessing): Pixels {
  const image = withChannels(original, plan.channels);
  if (plan.resize === undefined) return centerCrop(image, plan.size);
  const edge = plan.resize;
  const scaled = (length: number, to: number): number =>
    Math.trunc((length * to) / Math.min(image.height, image.width));
  const size: Size = typeof edge === 'number' ? [scaled(image.height, edge), scaled(image.width, edge)] : edge;
  if (size[0] * size[1] > MOST_PIXELS)
    throw new InputError(`An image of ${image.width} × ${image.height} pixels is too narrow to be resized.`);
  return centerCrop(resize(image, size, FILTERS[plan.filter]), plan.size);
}
