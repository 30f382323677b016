// L(V) = Σ_k mean((f_k(V) − Y_k)²) for values f_k of a tape, with its gradient and its exact Hessian-vector product.
// Each level is computed once for all that follows: what the batch fixes, what V fixes, and what a direction changes.
import type { Matrix } from '../../linalg/matrix';
import type { Value } from '../graph';
import type { SessionCache } from '../session-cache';
import { dependents, differentiate } from './differentiate';
import { type Feed, frontier, Program } from './program';
import type { Tape } from './tape';

/** A function near one point. */
export interface Expansion {
  readonly loss: number;
  readonly gradients: readonly Matrix[];
  hessianTimes(directions: readonly Matrix[]): Promise<Matrix[]>;
}

/** A function of some matrices. */
export interface TwiceDifferentiable {
  loss(point: readonly Matrix[]): Promise<number>;
  expand(point: readonly Matrix[]): Promise<Expansion>;
}

/** Between the matrix of variable `index` and its values on the tape. */
export interface Layout {
  toTape(matrix: Matrix, index: number): Float32Array;
  fromTape(data: Float32Array, index: number): Matrix;
}

/** The values to hold so that `outputs` need nothing but what depends on `changing`. A view is cheaper made again. */
function heldFor(t: Tape, outputs: readonly Value[], changing: readonly Value[]): Value[] {
  const [moving, fed] = [dependents(t, changing), dependents(t, t.inputs.keys())];
  const isView = (value: Value): boolean => t.producer(value, 'Reshape', 'Transpose', 'Expand') !== undefined;
  return frontier(t, outputs, (value) => !moving.has(value) && fed.has(value) && t.isFloat(value) && !isView(value));
}

function withValues(feed: Feed, values: readonly Value[], data: readonly Float32Array[]): Feed {
  const known = new Map(values.map((value, index) => [value, data[index]]));
  return (input) => known.get(input) ?? feed(input);
}

export class Reconstruction {
  private readonly targets: readonly Value[];
  private readonly directions: readonly Value[];
  private readonly ofBatch: readonly Value[];
  private readonly ofPoint: readonly Value[];
  private readonly programs: Record<'taps' | 'batch' | 'loss' | 'point' | 'product', Program>;

  constructor(
    t: Tape,
    private readonly sessions: SessionCache,
    private readonly variables: readonly Value[],
    taps: readonly Value[],
    private readonly layout: Layout,
  ) {
    this.targets = taps.map((tap) => t.variable(t.dims(tap)));
    this.directions = variables.map((variable) => t.variable(t.dims(variable)));
    const errors = taps.map((tap, k) => t.sub(tap, this.targets[k]));
    // Row by row first, which keeps a float32 sum of millions of terms accurate.
    const meanOf = (x: Value): Value =>
      t.reduce('Mean', t.reduce('Mean', t.reshape(x, [-1, t.dims(x).at(-1) ?? 1]), [1]), [0]);
    const loss = errors.map((error) => meanOf(t.mul(error, error))).reduce((sum, term) => t.add(sum, term));
    const seeds = taps.map((tap, k) => [tap, t.scale(errors[k], 2 / t.count(tap))] as const);
    const gradients = differentiate(t, seeds, variables);
    // H p is the gradient of ⟨∇L, p⟩ (Pearlmutter, 1994).
    const along = gradients.map((gradient, index) => [gradient, this.directions[index]] as const);
    const products = differentiate(t, along, variables);

    this.ofBatch = heldFor(t, [loss, ...gradients, ...products], [...variables, ...this.targets, ...this.directions]);
    this.ofPoint = heldFor(t, products, this.directions).filter((value) => !this.ofBatch.includes(value));
    this.programs = {
      taps: new Program(t, taps),
      batch: new Program(t, this.ofBatch),
      loss: new Program(t, [loss], this.ofBatch),
      point: new Program(t, [loss, ...gradients, ...this.ofPoint], this.ofBatch),
      product: new Program(t, products, [...this.ofBatch, ...this.ofPoint]),
    };
  }

  /** The loss on one batch. `feed` gives the tape's inputs but the variables, and `original` those that make Y. */
  async on(feed: Feed, original: Feed): Promise<TwiceDifferentiable> {
    const { programs, sessions, variables, layout } = this;
    const fixed = [...(await programs.taps.run(sessions, original)), ...(await programs.batch.run(sessions, feed))];
    const batch = withValues(feed, [...this.targets, ...this.ofBatch], fixed);
    const at = (point: readonly Matrix[]): Feed => withValues(batch, variables, point.map(layout.toTape));
    return {
      loss: async (point) => (await programs.loss.run(sessions, at(point)))[0][0],
      expand: async (point) => {
        const here = at(point);
        const [[loss], ...rest] = await programs.point.run(sessions, here);
        const held = withValues(here, this.ofPoint, rest.slice(variables.length));
        return {
          loss,
          gradients: rest.slice(0, variables.length).map(layout.fromTape),
          hessianTimes: async (directions) => {
            const moved = withValues(held, this.directions, directions.map(layout.toTape));
            return (await programs.product.run(sessions, moved)).map(layout.fromTape);
          },
        };
      },
    };
  }
}
