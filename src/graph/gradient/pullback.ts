import type { Value } from '../graph';
import { differentiate } from './differentiate';
import { frontier, isCostly, Program } from './program';
import type { Tape } from './tape';

/** The backward pass of a forward pass on a tape, in two forms: from its inputs alone, or with activations kept. */
export class Pullback {
  /** The inputs that take the gradient of each of the forward pass's outputs. */
  readonly seeds: readonly Value[];
  /** The activations worth keeping. */
  readonly kept: readonly Value[];
  readonly keptBytes: number;
  private readonly results: readonly Value[];
  private readonly programs: Program[] = [];

  /** It gives the gradients of `targets`, and then `activations` as they are. */
  constructor(
    private readonly t: Tape,
    outputs: readonly Value[],
    targets: readonly Value[],
    activations: readonly Value[],
    canKeep: (value: Value) => boolean = () => true,
  ) {
    const forward = new Set(t.nodes.map(({ output }) => output));
    this.seeds = outputs.map((output) => t.variable(t.dims(output)));
    const pairs = outputs.map((output, index) => [output, this.seeds[index]] as const);
    this.results = [...differentiate(t, pairs, targets), ...activations];
    this.kept = frontier(t, this.results, (value) => forward.has(value) && canKeep(value) && isCostly(t, value));
    this.keptBytes = this.kept.reduce((bytes, value) => bytes + 4 * t.count(value), 0);
  }

  program(withKept: boolean): Program {
    this.programs[Number(withKept)] ??= new Program(this.t, this.results, withKept ? this.kept : []);
    return this.programs[Number(withKept)];
  }
}
