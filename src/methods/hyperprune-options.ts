import * as z from 'zod';
import { PRUNERS, startOption } from './learned-mask';
import { loopOptions } from './training/options';

const count = z.number().int().min(1);
const atLeastZero = z.number().min(0);
const positive = z.number().positive();
const loop = loopOptions(100);

export const hyperpruneOptions = z.object({
  ...loop,
  iterations: loop.iterations.describe('Training steps for each block.'),
  learningRate: positive.default(3e-3).describe('The rate of the training block by block.'),
  start: startOption([...PRUNERS, 'none'], 'wanda'),
  width: count.max(4096).default(32).describe("The width of the network's two hidden layers."),
  embeddingSize: count.max(4096).default(16).describe('The size of the embeddings of blocks and roles.'),
  embeddings: z
    .enum(['both', 'block', 'role', 'none'])
    .default('both')
    .describe('The embeddings that the network gets.'),
  inputNorms: z.boolean().default(true).describe("The network also gets the norms of a group's inputs."),
  priorSteps: z.number().int().min(0).default(500).describe('Steps in which it first learns the starting mask.'),
  priorGroups: count.max(1e6).default(4096).describe('Groups in each of those steps.'),
  priorRate: positive.default(3e-3).describe('The rate of those steps.'),
  priorBias: atLeastZero.default(2).describe("Added to the logit of the starting mask's pattern."),
  priorKind: z
    .enum(['one-hot', 'cosine'])
    .default('one-hot')
    .describe('With cosine, a pattern gets the bias in proportion to its overlap.'),
  priorDecay: atLeastZero.default(0).describe("The bias falls by exp(−this · step) over a block's steps."),
  rows: count.default(64).describe('Rows of each layer that the network decides in a step.'),
  rowChoice: z
    .enum(['random', 'first', 'last'])
    .default('random')
    .describe('With first or last, all other rows keep the starting mask.'),
  tau: positive.default(0.5).describe('The temperature of the Gumbel-softmax.'),
  outlierReward: atLeastZero.default(0.01).describe('λ1, on the kept share of the squared Wanda scores.'),
  continualPenalty: atLeastZero.default(1e-3).describe('λ2, on the drift of the logits of earlier blocks.'),
  propagation: z
    .enum(['pruned', 'dense', 'compensated'])
    .default('pruned')
    .describe(
      "A block trains on the pruned or the dense model's input. With compensated, it maps the first to the dense model's output.",
    ),
  refit: z.boolean().default(false).describe("Correct each block's kept weights as SparseGPT does."),
  keepBetter: z.boolean().default(true).describe('A block keeps its starting mask if that has the lower error.'),
});

export type HyperPruneOptions = z.output<typeof hyperpruneOptions>;

export const HYPERPRUNE_PAPER: Partial<HyperPruneOptions> = {
  iterations: 300,
  batchSize: 4,
  learningRate: 3e-4,
  start: 'sparsegpt',
  width: 256,
  embeddingSize: 64,
  priorSteps: 12_000,
  priorGroups: 50_000,
  priorRate: 1e-3,
  rows: 400,
  continualPenalty: 1,
  keepBetter: false,
};
