// One damped Newton step on the kept weights, by conjugate gradients (Martens, 2010; Algorithm 1 of SNOWS).
import type { TwiceDifferentiable } from '../graph/gradient/reconstruction';
import { addScaledInPlace, dot, maskInPlace, scaleInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix, zerosLike } from '../linalg/matrix';

const ARMIJO = { constant: 1e-5, shrink: 0.9, trials: 50 };

/** Several matrices that are solved for as one vector. */
type Vector = readonly Matrix[];

export interface NewtonSettings {
  /** λ: it shortens the step, and is no penalty on the weights. */
  readonly damping: number;
  readonly cgIterations: number;
  /** Conjugate gradients end once the residual is below either: this, or that share of the gradient. */
  readonly tolerance: number;
  readonly relativeTolerance: number;
  /** Scales a residual by an estimate of the inverse Hessian. It changes the path to the solution, not the solution. */
  precondition?(residual: Vector): Vector;
  /** Called before each pass over the batch. */
  tick?(): void;
}

export interface NewtonStep {
  /** Before the step. */
  readonly loss: number;
  /** The new point: the old one, if no step lowers the loss. */
  readonly point: Vector;
  readonly length: number;
  readonly cgIterations: number;
}

const inner = (a: Vector, b: Vector): number => a.reduce((sum, part, at) => sum + dot(part, b[at]), 0);
const plus = (y: Vector, alpha: number, x: Vector): Vector => y.map((part, at) => addScaledInPlace(part, x[at], alpha));
const scaled = (x: Vector, factor: number): Vector => x.map((part) => scaleInPlace(copyOf(part), factor));

/** d with A d = −g, and the count of products with A that it took. */
async function conjugateGradients(
  times: (p: Vector) => Promise<Vector>,
  g: Vector,
  { cgIterations, tolerance, relativeTolerance, precondition = (r) => r }: NewtonSettings,
): Promise<[Vector, number]> {
  const enough = Math.max(tolerance, relativeTolerance * Math.sqrt(inner(g, g)));
  const [d, r] = [g.map((part) => zerosLike(part)), scaled(g, -1)];
  let p = scaled(precondition(r), 1);
  let rz = inner(r, p);
  for (let done = 1; ; done++) {
    const u = await times(p);
    const curvature = inner(p, u);
    // The Hessian need not be positive. The step so far still leads downhill.
    if (!(curvature > 0)) return [done === 1 ? scaled(g, -1) : d, done];
    plus(d, rz / curvature, p);
    plus(r, -rz / curvature, u);
    if (done === cgIterations || Math.sqrt(inner(r, r)) <= enough) return [d, done];
    const [z, before] = [precondition(r), rz];
    rz = inner(r, z);
    p = plus(scaled(p, rz / before), 1, z);
  }
}

/** `kept` has one mask for each matrix of `point`. */
export async function newtonStep(
  objective: TwiceDifferentiable,
  point: Vector,
  kept: readonly Uint8Array[],
  settings: NewtonSettings,
): Promise<NewtonStep> {
  const masked = (x: Vector): Vector => x.map((part, at) => maskInPlace(part, kept[at]));
  const { loss, gradients, hessianTimes } = await objective.expand(point);
  const g = masked(gradients);
  if (!(inner(g, g) > 0)) return { loss, point, length: 0, cgIterations: 0 };
  const damped = async (p: Vector): Promise<Vector> => {
    settings.tick?.();
    return plus(masked(await hessianTimes(p)), settings.damping, p);
  };
  const [d, cgIterations] = await conjugateGradients(damped, g, settings);
  const slope = Math.min(0, inner(g, d));
  for (let trial = 0, length = 1; trial < ARMIJO.trials; trial++, length *= ARMIJO.shrink) {
    settings.tick?.();
    const moved = plus(point.map(copyOf), length, d);
    if ((await objective.loss(moved)) <= loss + ARMIJO.constant * length * slope) {
      return { loss, point: moved, length, cgIterations };
    }
  }
  return { loss, point, length: 0, cgIterations };
}
