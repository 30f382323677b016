import type { Value } from '../graph';
import { differentiate } from './differentiate';
import { frontier, isCostly, Program } from './program';
import type { Tape } from './tape';

interface Request {
  /** Those of the forward pass. */
  readonly outputs: readonly Value[];
  readonly targets: readonly Value[];
  /** What the backward pass gives, from the targets' gradients. */
  results(gradients: Value[]): Value[];
  canKeep?(value: Value): boolean;
}

/** The backward pass of a forward pass on a tape, in two forms: from its inputs alone, or with activations kept. */
export class Pullback {
  /** The inputs that take the gradient of each of the forward pass's outputs. */
  readonly seeds: readonly Value[];
  /** The activations worth keeping. */
  readonly kept: readonly Value[];
  readonly keptBytes: number;
  private readonly results: readonly Value[];
  private readonly programs: Program[] = [];

  constructor(
    private readonly t: Tape,
    { outputs, targets, results, canKeep = () => true }: Request,
  ) {
    const forward = new Set(t.nodes.map(({ output }) => output));
    this.seeds = outputs.map((output) => t.variable(t.dims(output)));
    const pairs = outputs.map((output, index) => [output, this.seeds[index]] as const);
    this.results = results(differentiate(t, pairs, targets));
    this.kept = frontier(t, this.results, (value) => forward.has(value) && canKeep(value) && isCostly(t, value));
    this.keptBytes = this.kept.reduce((bytes, value) => bytes + 4 * t.count(value), 0);
  }

  program(withKept: boolean): Program {
    this.programs[Number(withKept)] ??= new Program(this.t, this.results, withKept ? this.kept : []);
    return this.programs[Number(withKept)];
  }
}
