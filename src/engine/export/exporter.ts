import type { Monitor } from '../../base/monitor';
import type { Chain } from '../../methods/chain';
import type { Compressed, Part } from '../../methods/result';
import type { Model } from '../../models/model';
import type { Step } from '../../protocol/recipe';

/** What is known of a layer's result before any work: its parts, and every method that will have run on it. */
export interface PlannedLayer {
  readonly parts: readonly Part[];
  readonly chain: Chain;
}

export type Plan = ReadonlyMap<string, PlannedLayer>;

/** The compressed layers. Each is loaded from disk when asked for, so hold few at a time. */
export interface Results {
  readonly names: ReadonlySet<string>;
  get(name: string): Compressed;
}

/** A format that results can be written in. A new one is one file and one row in `table.ts`. */
export interface Exporter {
  /** The value of `--format`. */
  readonly id: string;
  readonly title: string;
  readonly loadedBy: string;
  /** What the format loses or cannot hold, as a sentence. */
  readonly caveat: string;
  /** True if a result takes less in it than its dense equivalent does. */
  readonly shrinks?: boolean;
  /** Defaults that make a step's quantizer solve directly on this format's grid. */
  readonly gridDefaults?: Pick<Step, 'bits' | 'groupSize' | 'options'>;
  /** The extension, with its dot, of the file that it writes for this model; empty for a folder. */
  extension(model: Model): string;
  /** Why it cannot write this model with these results, as a sentence. Asked before the work. */
  refuse(model: Model, plan: Plan): string | undefined;
  /** The size of what `write` would write. */
  bytes(model: Model, results: Results): number;
  /** Writes the file or folder `path`, which does not exist yet. The caller moves it into place. */
  write(model: Model, results: Results, path: string, monitor: Monitor): Promise<void>;
}
