import type { Monitor } from '../../base/monitor';
import type { Samples } from '../../data/samples';
import type { Aim } from '../../methods/dense-target';
import type { Statistics } from '../../methods/statistics';
import type { ModelTensor } from '../../models/model';
import type { Handle } from '../../protocol/reports';
import type { Sampling } from '../training/sampled';
import type { Handles } from '../weights';

/** Layers that read one input, and so share their statistics. */
export interface Input {
  readonly layers: readonly ModelTensor[];
  /** Inputs of one stage can be gathered in one pass. Stages rise in the order of computation. */
  readonly stage: number;
  readonly id: string;
}

export function gramBytesOf({ layers: [{ groups, cols }] }: Input): number {
  return 4 * groups * cols * cols;
}

/** What one input's statistics take, in bytes. */
export interface InputSize {
  /** Present if the tokens are so few that they are kept in place of the Gram matrix. */
  readonly keptTokens?: number;
  readonly finished: number;
  /** The peak while they are gathered. */
  readonly gathering: number;
  readonly largestArray: number;
}

/** What running the model takes, in bytes. */
export interface RunSize {
  /** One block's weights, held while it runs. */
  readonly weights: number;
  /** One batch's way through a block. This memory is kept for the next batch. */
  readonly batch: number;
  /** Every token's state between two blocks. */
  readonly states: number;
}

/** Where statistics come from: a run of the model, or a user's file. */
export interface StatisticsSource {
  /** True if the user gave data or a file, rather than leaving it to the default. */
  readonly chosen: boolean;
  /** True if statistics can follow the compression of earlier layers. */
  readonly runsModel: boolean;
  /** Why there can be no statistics at all, and what to do about it. */
  readonly unavailable?: string;
  /** Why this tensor has none, as a clause. */
  lacks(tensor: ModelTensor): string | undefined;
  /** Reads the data. Call it before the members below; it returns the data's warnings. */
  prepare(): Promise<readonly string[]>;
  /** The data that the model is run on. A file has none. */
  readonly samples?: Samples;
  /** Present if the dense model writes some of them. */
  readonly sampling?: Sampling;
  /** About how many tokens, or positions of images, reach a layer. Unknown for a file. */
  readonly tokens?: number;
  /** The inputs that `layers` read, in the order of computation. Layers that it `lacks` are left out. */
  inputsOf(layers: readonly ModelTensor[]): Input[];
  /** Names the input's statistics in the model that has `results` in place. */
  handleOf(input: Input, results: Handles): Handle;
  /** The flops of gathering these inputs of one stage, after having gathered at stage `from`. */
  cost(inputs: readonly Input[], from: number): number;
  /** The same for `gatherAimed`. */
  aimedCost?(inputs: readonly Input[], from: number): number;
  sizeOf(input: Input): InputSize;
  /** What gathering takes besides the statistics themselves. */
  runSize(): RunSize;
  /** Computes the statistics of inputs of one stage: for each input, one per group of rows. */
  gather(inputs: readonly Input[], results: Handles, monitor: Monitor): Promise<Statistics[][]>;
  /** As `gather`, with what it takes to aim at the dense model's output; `withDrift` follows the residual stream. */
  gatherAimed?(inputs: readonly Input[], results: Handles, withDrift: boolean, monitor: Monitor): Promise<Aimed[]>;
}

export interface Aimed {
  readonly statistics: Statistics[];
  readonly aims: Aim[];
}
