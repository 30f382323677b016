// The algebra of OSSCAR: the minimiser of ½ tr(V H Vᵀ) − tr(G Vᵀ) on a set of input groups, and what removing or
// restoring a group does to it. Weights are held transposed, [in, out], so that a group is a run of rows, and in
// float64, since the downdates cancel.
import { choleskyInPlace, inverseFromCholesky, multiplyInto, solveRowsInPlace, transpose } from '../linalg/dense';
import { diagonalBlocks, downdateBlocks, groupEnergies } from '../linalg/groups';
import { copyOf, type Matrix64, rowsOf, submatrix, zeros64 } from '../linalg/matrix';

export interface GroupProblem {
  /** The damped H. */
  readonly gram: Matrix64;
  /** G, [out, in] */
  readonly linear: Matrix64;
  /** Inputs per group. */
  readonly size: number;
}

export function inputsOf(groups: readonly number[], size: number): number[] {
  return groups.flatMap((group) => Array.from({ length: size }, (_, offset) => group * size + offset));
}

/** The `count` groups of least score, in rising order of score and then of place. */
export function lowest(groups: readonly number[], scores: ArrayLike<number>, count: number): number[] {
  const places = [...groups.keys()].sort((a, b) => scores[a] - scores[b] || a - b);
  return places.slice(0, count).map((place) => groups[place]);
}

function halfTrace(a: Matrix64, b: Matrix64): number {
  let sum = 0;
  for (let i = 0; i < a.data.length; i++) sum += a.data[i] * b.data[i];
  return sum / 2;
}

/** Removes groups from the full set. K = H[I,I]⁻¹ is never formed: only its diagonal blocks and removed rows are. */
export class Elimination {
  live: number[];
  private readonly blocks: Matrix64;
  /** K = inverse − factorsᵀ · removedRows, over the rows filled so far. */
  private readonly factors: Matrix64;
  private readonly removedRows: Matrix64;
  private filled = 0;

  /** `weights` is Vᵀ, the minimiser on all inputs. It is updated in place. */
  constructor(
    private readonly inverse: Matrix64,
    readonly weights: Matrix64,
    private readonly size: number,
    mostRemoved: number,
  ) {
    this.live = [...Array(inverse.rows / size).keys()];
    this.blocks = diagonalBlocks(inverse, size);
    this.factors = zeros64(mostRemoved * size, inverse.cols);
    this.removedRows = zeros64(mostRemoved * size, inverse.cols);
  }

  /** c_J = ½ tr(V[:,J] K[J,J]⁻¹ V[:,J]ᵀ), for each live group. */
  costs(): Float64Array {
    return groupEnergies(this.weights, this.blocks, this.live).map((energy) => energy / 2);
  }

  /** K[inputs, :] */
  inverseRows(inputs: readonly number[]): Matrix64 {
    const factors = submatrix(rowsOf(this.factors, 0, this.filled), undefined, inputs);
    const product = { transposeA: true, alpha: -1, accumulate: true };
    return multiplyInto(
      submatrix(this.inverse, inputs, undefined),
      factors,
      rowsOf(this.removedRows, 0, this.filled),
      product,
    );
  }

  /** Returns how much the objective rose. */
  remove(groups: readonly number[]): number {
    const inputs = inputsOf(groups, this.size);
    const rows = this.inverseRows(inputs);
    const lower = choleskyInPlace(submatrix(rows, undefined, inputs));
    const columns = transpose(rows);
    const factor = solveRowsInPlace(copyOf(columns), lower); // Fᵀ = K[:,J] K[J,J]⁻¹
    const removed = submatrix(this.weights, inputs, undefined);
    multiplyInto(this.weights, factor, removed, { alpha: -1, accumulate: true });
    for (const input of inputs) rowsOf(this.weights, input, input + 1).data.fill(0);
    downdateBlocks(this.blocks, factor, columns);
    this.factors.data.set(transpose(factor).data, this.filled * rows.cols);
    this.removedRows.data.set(rows.data, this.filled * rows.cols);
    this.filled += inputs.length;
    const gone = new Set(groups);
    this.live = this.live.filter((group) => !gone.has(group));
    const lost = transpose(removed);
    return halfTrace(lost, solveRowsInPlace(copyOf(lost), lower));
  }
}

/** The minimiser on `groups`, solved from scratch. */
export class GroupFit {
  /** V[:,I]ᵀ */
  readonly weights: Matrix64;
  /** f = −½ tr(G[:,I] V[:,I]ᵀ) */
  readonly value: number;
  private readonly inputs: number[];
  private readonly lower: Matrix64;

  constructor(
    private readonly problem: GroupProblem,
    readonly groups: readonly number[],
  ) {
    this.inputs = inputsOf(groups, problem.size);
    this.lower = choleskyInPlace(submatrix(problem.gram, this.inputs, this.inputs));
    const linear = submatrix(problem.linear, undefined, this.inputs);
    const solved = solveRowsInPlace(copyOf(linear), this.lower);
    this.value = -halfTrace(linear, solved);
    this.weights = transpose(solved);
  }

  /** How much removing each of its groups alone would raise f. */
  costs(): Float64Array {
    const blocks = diagonalBlocks(inverseFromCholesky(this.lower), this.problem.size);
    return groupEnergies(this.weights, blocks, this.groups.keys()).map((energy) => energy / 2);
  }

  /** g_J = ½ tr(R S⁻¹ Rᵀ): how much restoring each of `absent` alone would lower f. */
  gains(absent: readonly number[]): Float64Array {
    const { gram, linear, size } = this.problem;
    const inputs = inputsOf(absent, size);
    const coupling = submatrix(gram, inputs, this.inputs);
    const residual = transpose(submatrix(linear, undefined, inputs));
    multiplyInto(residual, coupling, this.weights, { alpha: -1, accumulate: true });
    const schur = diagonalBlocks(submatrix(gram, inputs, inputs), size);
    downdateBlocks(schur, solveRowsInPlace(copyOf(coupling), this.lower), coupling);
    return groupEnergies(residual, schur, absent.keys()).map((energy) => energy / 2);
  }
}
