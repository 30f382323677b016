import { freemem } from 'node:os';
import { memoryLimit } from '../base/memory';
import type { Matrix } from '../linalg/matrix';
import type { Model } from '../models/model';
import type { Weights } from '../models/network';
import type { Cache } from './cache';
import { type Replacements, weightsOf } from './weights';

/** Desktop VS Code gives all buffers of the extension host about 8 GB on Windows. */
const MOST_HELD_BYTES = 6e9;

/** Keeps decoded weights from one pass to the next, for as long as they fit. The rest are read each time. */
export class HeldWeights {
  private readonly held = new Map<Model, Map<string, Matrix>>();

  constructor(
    private readonly cache: Cache,
    private roomBytes = Math.min(MOST_HELD_BYTES, freemem() / 2, memoryLimit() / 2),
  ) {}

  /** Two sets of results on one model share the weights that neither replaces. */
  of(model: Model, results: Replacements): Weights {
    const held = this.held.get(model) ?? new Map<string, Matrix>();
    this.held.set(model, held);
    const whole: Weights = (name) => {
      const replacement = results.get(name);
      if (typeof replacement === 'object') return replacement;
      const key = JSON.stringify([name, replacement]);
      const weight = held.get(key) ?? weightsOf(model, this.cache, results)(name);
      if (!held.has(key) && weight.data.byteLength <= this.roomBytes) {
        held.set(key, weight);
        this.roomBytes -= weight.data.byteLength;
      }
      return weight;
    };
    return Object.assign(whole, { onDisk: weightsOf(model, this.cache, results).onDisk });
  }
}
