// A method that works on all of a step's layers together, by running the model.
import type * as z from 'zod';
import type { Monitor } from '../../base/monitor';
import type { Matrix } from '../../linalg/matrix';
import type { ChainSpec, Cost, Declaration, Method, Request } from '../method';
import type { Compressed } from '../result';
import type { PlacedLayer, TrainedLayer, TrainingModel } from './model';

/** What is known of a job before any work. */
export interface JobSize {
  readonly layers: readonly PlacedLayer[];
  /** How many weights those layers hold. */
  readonly weights: number;
  /** Of the whole model. */
  readonly blocks: number;
  /** How many samples there are to learn from. */
  readonly samples: number;
  /** Tokens per window; absent for images and arrays. */
  readonly length?: number;
  /** Of one sample's way through the whole model. */
  readonly forwardFlops: number;
  /** Of its way there and back, in a training step. */
  readonly gradientFlops: number;
}

export type StateArray = Float32Array | Float64Array | Int32Array | Uint8Array;

/** One loop's place in the cache. */
export interface LoopRecord {
  /** How many steps the run's earlier loops took. */
  readonly offset: number;
  /** How many of this loop's steps are done, counting those of an interrupted run. */
  readonly done: number;
  /** True once the user has stopped the run early, in this loop or an earlier one. */
  readonly stopped: boolean;
  /** Counts a step and adds its loss to the curve. Now and then it saves the state. */
  stepped(loss: number): void;
  /** Saves the state, which must be as the last step left it. */
  save(): void;
}

export interface ModelJob<Options> extends Request<Options> {
  /** In the order of their blocks. */
  readonly layers: readonly TrainedLayer[];
  readonly model: TrainingModel;
  readonly monitor: Monitor;
  /** Begins the run's next loop, and fills `state` from an interrupted run if there was one. `train` calls it. */
  beginLoop(state: readonly StateArray[], steps: number): LoopRecord;
  /** Records a figure of the method's own under a camelCase key: for one layer, or for all. */
  note(key: string, value: number | string, layer?: number): void;
}

export interface Trained {
  /** One for each layer. */
  readonly results: readonly Compressed[];
  /** [out, in] for each layer: what the method learned of each weight's worth, larger for one to keep. */
  readonly scores?: readonly Matrix[];
}

/**
 * The engine scores its results as it does any other, and compares them with the start on held-out data. It warns if
 * they are worse, or equal to the start. `needs` tells which statistics it reads through `TrainingModel.statistics`.
 */
export interface ModelMethod<Schema extends z.ZodObject = z.ZodObject> extends Declaration<Schema> {
  readonly scope: 'model';
  /** What it asks of the model. With gradients, a model that has an operation without a rule is refused at planning. */
  runs(request: Request<z.output<Schema>>): 'outputs' | 'gradients';
  /**
   * The layer-wise methods that run first, on the layers that no earlier step has compressed. They get the request's
   * seed, and its pattern unless they name one. `accepts` must cover their result.
   */
  start?(request: Request<z.output<Schema>>): ChainSpec | undefined;
  /** Why it cannot run on this model, as a clause. */
  refuseModel?(model: Pick<TrainingModel, 'task' | 'blocks'>, request: Request<z.output<Schema>>): string | undefined;
  /** Besides the model and the layers' dense and previous weights, which the engine counts. See `trainingCost`. */
  cost(size: JobSize, request: Request<z.output<Schema>>): Cost;
  run(job: ModelJob<z.output<Schema>>): Promise<Trained>;
}

export type AnyMethod = Method | ModelMethod;

export function defineModelMethod<Schema extends z.ZodObject>(
  method: Omit<ModelMethod<Schema>, 'scope'>,
): ModelMethod<Schema> {
  return { ...method, scope: 'model' };
}
