import type * as z from 'zod';
import type { Monitor } from '../base/monitor';
import type { Matrix } from '../linalg/matrix';
import type { Pattern } from './pattern';
import type { Compressed, MaskLayout, Part } from './result';
import type { Statistics } from './statistics';

export type Need = 'weights' | 'norms' | 'gram';

/** All that a method may know of a layer. */
export interface LayerShape {
  readonly rows: number;
  readonly cols: number;
  /** How many consecutive columns make one input: an attention head's or a kernel's size, else 1. */
  readonly inputSize: number;
  readonly inputKind: 'neuron' | 'head' | 'channel';
}

/** What the user asked of one method, with its declared defaults filled in. */
export interface Request<Options> {
  /** Absent if neither the user nor the method's `settings` give one. So are the next three. */
  readonly pattern?: Pattern;
  readonly bits?: number;
  readonly groupSize?: number;
  readonly rank?: number;
  readonly options: Options;
  readonly seed: number;
}

/** Methods to run one after another, with their settings. */
export interface ChainSpec {
  readonly methods: readonly string[];
  readonly pattern?: Pattern;
  readonly bits?: number;
  readonly groupSize?: number;
  readonly rank?: number;
  /** `key` reaches every method that has the option, and `id.key` one of them. */
  readonly options?: Readonly<Record<string, unknown>>;
  readonly seed?: number;
}

export interface Job<Options> extends Request<Options> {
  readonly layer: LayerShape;
  /** [out, in]: the matrix to approximate. Never written. */
  readonly weight: Matrix;
  /** The result of the steps before, if any. Never written. */
  readonly previous?: Compressed;
  /** Throws if read by a method that needs only weights. */
  readonly statistics: Statistics;
  /** Xᵀ X̃, [in, in], of the dense model's input X and the compressed model's X̃; see `ownDenseTarget`. */
  readonly cross?: Matrix;
  /** Σ g gᵀ, [out, out], of the gradients at the layer's output. For a method with the option `outputSamples`. */
  readonly outputGram?: Matrix;
  readonly monitor: Monitor;
  /** Records a figure of the method's own, such as its final loss, under a camelCase key. */
  note(key: string, value: number | string): void;
}

export interface Cost {
  /** In float32 GEMM flops that take as long. */
  readonly flops: number;
  readonly bytes: number;
  /** True if it holds H or the weight in float64, which halves the largest layer that it can take. */
  readonly inFloat64?: boolean;
}

/** A method declares itself; menus, flags, recipe validation and the docs table come from this. */
export interface Declaration<Schema extends z.ZodObject = z.ZodObject> {
  readonly id: string;
  readonly title: string;
  /** One sentence for menus. */
  readonly summary: string;
  /** The command that offers it: Prune Layer, Quantize Layer, or either as a follow-up. */
  readonly kind: 'prune' | 'quantize' | 'refine';
  /** The masks that it can choose. Empty if it chooses none. */
  readonly patterns: readonly MaskLayout['kind'][];
  /** The shared flags that it reads: each with its default, or null if it has none. */
  readonly settings: {
    readonly pattern?: Pattern | null;
    readonly bits?: number | null;
    readonly groupSize?: number | null;
    readonly rank?: number | null;
  };
  /** Its own options. Each has a description, and a default unless it is optional. */
  readonly options: Schema;
  /** With `preset=paper`, these stand in for the defaults of the options that the user leaves out. */
  readonly paper?: Partial<z.input<Schema>>;
  /** The parts that an earlier result may have. Without this, the method starts from dense weights only. */
  readonly accepts?: readonly Part[];
  /** The parts that an earlier result must have. */
  readonly requires?: readonly Part[];
  /** The roles of the layers that it takes when a step names none. Without this, every layer. */
  readonly defaultRoles?: readonly string[];
  /** True if it streams a loss curve and honours `shouldStop`. */
  readonly iterative?: boolean;
  /** With `target=dense`, it takes `cross` itself instead of a weight that was already aimed. */
  readonly ownDenseTarget?: boolean;
  needs(request: Request<z.output<Schema>>): Need;
  /** The parts that it adds to the result. */
  produces(request: Request<z.output<Schema>>): readonly Part[];
  /** Why it cannot run on this layer, as a clause. That M and the group size divide the width is checked for it. */
  refuse?(layer: LayerShape, request: Request<z.output<Schema>>): string | undefined;
  /** Why it cannot follow a result with these parts under this request, though it `accepts` them, as a clause. */
  refuseAfter?(parts: readonly Part[], request: Request<z.output<Schema>>): string | undefined;
}

/** A method that solves each layer by itself. For the other kind, see `ModelMethod`. */
export interface Method<Schema extends z.ZodObject = z.ZodObject> extends Declaration<Schema> {
  readonly scope?: 'layer';
  cost(layer: LayerShape, request: Request<z.output<Schema>>): Cost;
  run(job: Job<z.output<Schema>>): Compressed;
  /** For a method whose one pass serves every sparsity: makes that pass, and then gives the result at any of them. */
  levels?(job: Job<z.output<Schema>>): (sparsity: number) => Compressed;
}

export function defineMethod<Schema extends z.ZodObject>(method: Method<Schema>): Method<Schema> {
  return method;
}

export const HALF_SPARSE: Pattern = { kind: 'unstructured', sparsity: 0.5 };
export const TWO_OF_FOUR: Pattern = { kind: 'n:m', keep: 2, of: 4 };

/** The pattern of a method whose `settings` give a default one. */
export function patternOf({ pattern }: Request<unknown>): Pattern {
  if (!pattern) throw new Error('The method declares no default pattern.');
  return pattern;
}
