// A training run's curve, its Stop Early, and the checkpoints from which it resumes. When a checkpoint is written
// depends on the clock; what the run computes does not.
import type { Monitor } from '../../base/monitor';
import type { LoopRecord, StateArray } from '../../methods/training/method';
import { type Cache, keyOf } from '../cache';

/** Work is saved once it has taken this long; less will do at the end of a loop, whose state is then gone. */
const UNSAVED_MS = { inLoop: 30_000, atEnd: 2000 };
/** It must also have taken a millisecond for each this many bytes, so that saving stays about 5% of the time. */
const BYTES_PER_MS = 10_000;

interface Checkpoint {
  /** One for each step done. */
  readonly losses: readonly number[];
  /** The keys of the state's arrays. */
  readonly arrays: readonly string[];
}

export class Journal {
  readonly curve: [number, number][] = [];
  /** The call of `shouldStop` that was first answered with yes, if the user has stopped this run. */
  stoppedAt?: number;
  private asked = 0;
  /** One for each step of all loops. */
  private readonly losses: number[] = [];
  private readonly saved = new Map<string, Checkpoint>();
  private loops = 0;

  /** `stopAfter` replays a recorded stop. */
  constructor(
    private readonly cache: Cache,
    private readonly runKey: string,
    private readonly monitor: Monitor,
    private readonly stopAfter?: number,
  ) {}

  private get stopped(): boolean {
    return this.asked >= (this.stopAfter ?? this.stoppedAt ?? Number.POSITIVE_INFINITY);
  }

  readonly shouldStop = (): boolean => {
    this.asked++;
    if (this.stopAfter === undefined && this.monitor.shouldStop()) this.stoppedAt ??= this.asked;
    return this.stopped;
  };

  readonly loss = (iteration: number, value: number): void => {
    if (iteration <= (this.curve.at(-1)?.[0] ?? -1)) this.curve.length = 0;
    this.curve.push([iteration, value]);
    this.monitor.loss(iteration, value);
  };

  beginLoop(state: readonly StateArray[], steps: number): LoopRecord {
    const key = keyOf('checkpoint', this.runKey, this.loops++);
    const offset = this.losses.length;
    if (!this.stopped) this.restore(key, state);
    const bytes = state.reduce((sum, array) => sum + array.byteLength, 0);
    let savedAt = performance.now();
    const record = {
      offset,
      done: this.losses.length - offset,
      stopped: this.stopped,
      stepped: (loss: number): void => {
        this.loss(this.losses.push(loss) - 1, loss);
        record.stopped = this.shouldStop();
        const least = ++record.done === steps ? UNSAVED_MS.atEnd : UNSAVED_MS.inLoop;
        if (!record.stopped && performance.now() - savedAt > Math.max(least, bytes / BYTES_PER_MS)) record.save();
      },
      save: (): void => {
        this.save(key, state, this.losses.slice(offset));
        savedAt = performance.now();
      },
    };
    return record;
  }

  /** Removes the checkpoints, once the run's results are stored. */
  clear(): void {
    for (const [key, { arrays }] of this.saved) for (const entry of [key, ...arrays]) this.cache.remove(entry);
  }

  private restore(key: string, state: readonly StateArray[]): void {
    const checkpoint = this.cache.get<Checkpoint>(key);
    if (!checkpoint) return;
    this.saved.set(key, checkpoint);
    // All is read before any is written, so that a damaged checkpoint only means starting again.
    const arrays = checkpoint.arrays.map((entry) => this.cache.get<StateArray>(entry));
    if (state.some(({ length }, index) => arrays[index]?.length !== length)) return;
    for (const [index, array] of state.entries()) array.set(arrays[index] as StateArray);
    for (const loss of checkpoint.losses) this.loss(this.losses.push(loss) - 1, loss);
    this.asked += checkpoint.losses.length;
  }

  private save(key: string, state: readonly StateArray[], losses: readonly number[]): void {
    const last = this.saved.get(key);
    if (losses.length === 0 || losses.length === last?.losses.length) return;
    const checkpoint = { losses, arrays: state.map((_, index) => keyOf(key, losses.length, index)) };
    for (const [index, entry] of checkpoint.arrays.entries()) this.cache.put(entry, state[index]);
    this.cache.put(key, checkpoint);
    this.saved.set(key, checkpoint);
    for (const entry of last?.arrays ?? []) this.cache.remove(entry);
  }
}
