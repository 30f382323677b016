// HyperPrune's shared network: from a group's weights, its block and its role, to one logit for each N:M pattern.
import { multiply, multiplyInto } from '../linalg/dense';
import { addScaledInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix, zeros, zerosLike } from '../linalg/matrix';
import { noiseMatrix } from '../linalg/noise';
import { addBiasesInPlace, pullBackRelu } from '../linalg/patterns';
import { seedFor } from './training/loop';

const EMBEDDING_DEVIATION = 0.1;

interface NetworkShape {
  readonly features: number;
  readonly width: number;
  readonly patterns: number;
  /** The size of the embeddings of the blocks, and of the roles. 0 leaves one out. */
  readonly blockEmbedding: number;
  readonly roleEmbedding: number;
  readonly blocks: number;
  readonly roles: number;
}

/** Some groups of one layer. */
export interface NetworkInput {
  /** [features, groups] */
  readonly features: Matrix;
  readonly block: number;
  readonly role: number;
}

interface Linear {
  readonly weight: Matrix;
  /** [out, 1] */
  readonly bias: Matrix;
}

/** Embeddings are constant within a layer, so their part of the first linear map acts as a bias. */
interface Embedding {
  /** [width, size] */
  readonly weight: Matrix;
  /** Each [size, 1]. */
  readonly vectors: readonly Matrix[];
}

/** Two hidden ReLU layers. Its gradients are held in a second network, from `zeroed`. */
export class Hypernetwork {
  private constructor(
    readonly linears: readonly Linear[],
    private readonly blocks: Embedding,
    private readonly roles: Embedding,
  ) {}

  static random({ features, width, patterns, ...shape }: NetworkShape, seed: number): Hypernetwork {
    let count = 0;
    const normal = (rows: number, cols: number, deviation: number): Matrix =>
      noiseMatrix({ rows, cols }, { law: 'normal', key: seedFor(seed, count++) }, deviation);
    const linear = (rows: number, cols: number): Linear => ({
      weight: normal(rows, cols, cols ** -0.5),
      bias: zeros(rows, 1),
    });
    const embedding = (size: number, length: number): Embedding => ({
      weight: normal(width, size, (features + size) ** -0.5),
      vectors: Array.from({ length }, () => normal(size, 1, EMBEDDING_DEVIATION)),
    });
    return new Hypernetwork(
      [linear(width, features), linear(width, width), linear(patterns, width)],
      embedding(shape.blockEmbedding, shape.blocks),
      embedding(shape.roleEmbedding, shape.roles),
    );
  }

  zeroed(): Hypernetwork {
    const cleared = ({ weight, vectors }: Embedding): Embedding => ({
      weight: zerosLike(weight),
      vectors: vectors.map((vector) => zerosLike(vector)),
    });
    const linears = this.linears.map(({ weight, bias }) => ({ weight: zerosLike(weight), bias: zerosLike(bias) }));
    return new Hypernetwork(linears, cleared(this.blocks), cleared(this.roles));
  }

  /** With a `block`, the embeddings of the other blocks are left out. */
  parameters(block?: number): Matrix[] {
    const { linears, blocks, roles } = this;
    return [
      ...linears.flatMap(({ weight, bias }) => [weight, bias]),
      blocks.weight,
      roles.weight,
      ...roles.vectors,
      ...(block === undefined ? blocks.vectors : [blocks.vectors[block]]),
    ].filter(({ data }) => data.length > 0);
  }

  /** [patterns, groups] */
  logits(input: NetworkInput): Matrix {
    return this.activations(input, this.linears.length).at(-1) as Matrix;
  }

  /** Adds to `sums` the gradient that follows from that of the logits. The hidden layers are computed again. */
  pullBack(input: NetworkInput, ofLogits: Matrix, sums: Hypernetwork): void {
    const entering = this.activations(input, this.linears.length - 1);
    const ones = zeros(ofLogits.cols, 1);
    ones.data.fill(1);
    let gradient = ofLogits;
    for (let at = this.linears.length - 1; at >= 0; at--) {
      const ofBias = multiply(gradient, ones);
      addScaledInPlace(sums.linears[at].bias, ofBias);
      multiplyInto(sums.linears[at].weight, gradient, entering[at], { transposeB: true, accumulate: true });
      if (at > 0)
        gradient = pullBackRelu(multiply(this.linears[at].weight, gradient, { transposeA: true }), entering[at]);
      else {
        const targets = sums.embeddings(input);
        for (const [which, [weight, vector]] of this.embeddings(input).entries()) {
          multiplyInto(targets[which][0], ofBias, vector, { transposeB: true, accumulate: true });
          multiplyInto(targets[which][1], weight, ofBias, { transposeA: true, accumulate: true });
        }
      }
    }
  }

  private embeddings({ block, role }: NetworkInput): Matrix[][] {
    const { blocks, roles } = this;
    return [
      [blocks.weight, blocks.vectors[block]],
      [roles.weight, roles.vectors[role]],
    ].filter(([weight]) => weight.cols > 0);
  }

  /** The features, and the outputs of the first `depth` layers. */
  private activations(input: NetworkInput, depth: number): Matrix[] {
    const first = copyOf(this.linears[0].bias);
    for (const [weight, vector] of this.embeddings(input)) multiplyInto(first, weight, vector, { accumulate: true });
    const activations = [input.features];
    for (const [at, { weight, bias }] of this.linears.slice(0, depth).entries()) {
      const hidden = at < this.linears.length - 1;
      activations.push(addBiasesInPlace(multiply(weight, activations[at]), at === 0 ? first : bias, hidden));
    }
    return activations;
  }
}
