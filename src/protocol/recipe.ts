// The step log. Saved as <checkpoint>.sparselens.json, it is a stored format: version 1 must always open.
import * as z from 'zod';

export const RECIPE_VERSION = 1;
export const RECIPE_SUFFIX = '.sparselens.json';

const count = z.number().int().positive();

export const dataSchema = z.strictObject({
  path: z.string().optional().describe('A data file or folder. Without it, the built-in text is used.'),
  samples: count.optional().describe('How many windows or images to take.'),
  length: count.min(2).optional().describe('Tokens per window.'),
  field: z.string().optional().describe('The JSON field, or the CSV or Parquet column, that holds the text.'),
  encoding: z.string().optional().describe('The encoding of the text, such as windows-1252.'),
  imageSize: count.optional().describe('The side to which images are resized.'),
  imageMean: z.array(z.number()).optional().describe('Subtracted from each channel, of pixels scaled to 0..1.'),
  imageStd: z.array(z.number().positive()).optional().describe('Divides each channel.'),
});

const calibrationSchema = dataSchema.extend({
  stats: z.string().optional().describe('A statistics file, used instead of running the model.'),
});

const levelSchema = z.strictObject({
  sparsity: z.number().min(0).lt(1).optional().describe('The fraction to remove.'),
  pattern: z
    .string()
    .regex(/^\d+:\d+$/, 'Expected N:M, such as 2:4')
    .optional()
    .describe('N:M keeps N of each M consecutive inputs.'),
  bits: z.number().int().min(2).max(8).optional().describe('Bits per quantized weight.'),
});

const pinSchema = levelSchema.extend({ layers: z.string().describe('A tensor name or a glob.') });

export const stepSchema = z.strictObject({
  methods: z
    .array(z.string())
    .describe('Method ids, run one after another on each layer. A recipe may list none, to restore the dense weights.'),
  layers: z.array(z.string()).min(1).optional().describe('Tensor names or globs. Without them, every layer.'),
  ...levelSchema.shape,
  groupSize: count.optional().describe('Columns that share a quantization scale. Without it, a whole row.'),
  rank: z.number().int().min(0).optional().describe('The rank of the low-rank part.'),
  options: z
    .record(z.string(), z.union([z.string(), z.number(), z.boolean()]))
    .optional()
    .describe('The methods\' own options: "key" for all that have it, "id.key" for one.'),
  allocate: z
    .enum(['uniform', 'owl', 'dp', 'rmi', 'global'])
    .optional()
    .describe('How the sparsity or the size is shared out among the layers.'),
  size: count.optional().describe("The most bytes that the model's tensors may take. It sets each layer's bit width."),
  pins: z
    .array(pinSchema)
    .optional()
    .describe('Layers held at a level of their own, or left dense if it gives none. The others make up for them.'),
  inputs: z
    .enum(['dense', 'blocks', 'layers'])
    .optional()
    .describe(
      'Whose activations calibrate a layer: those of the dense model, or of the model with the earlier blocks ' +
        'or all earlier layers compressed. The default is blocks, or layers with target=dense.',
    ),
  fromDense: z
    .boolean()
    .optional()
    .describe("Discard earlier steps' results for these layers instead of building on them."),
  revertIfWorse: z
    .boolean()
    .optional()
    .describe('Keep the start of a whole-model method if its result is worse on held-out data.'),
  seed: z.number().int().optional(),
  stopAfter: count.optional().describe('Where the user stopped an iterative method early, in its own rounds.'),
});

export const recipeSchema = z.strictObject({
  $schema: z.string().optional(),
  version: z.literal(RECIPE_VERSION),
  checkpoint: z.string().describe('The model. Like every path here, it may be relative to this file.'),
  calibration: calibrationSchema.default({}),
  steps: z.array(stepSchema),
});

export type DataSource = z.output<typeof dataSchema>;
export type Calibration = z.output<typeof calibrationSchema>;
/** How far one layer is compressed. With no field, it stays dense. */
export type Level = z.output<typeof levelSchema>;
export type Pin = z.output<typeof pinSchema>;
export type Step = z.output<typeof stepSchema>;
/** In memory and in requests, its paths are absolute. */
export type Recipe = z.output<typeof recipeSchema>;
