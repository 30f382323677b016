import { isOnnx } from '../formats/onnx/read';
import { runsOnCpu } from '../graph/provider';
import { isRounded } from '../linalg/rounded';
import type { Model } from '../models/model';

/** The positions that an image is taken to have at a convolution or in a transformer. */
export const POSITIONS_PER_IMAGE = 256;
/** The time of the norms, activations and copies around each value that a layer reads or writes, in GEMM flops. */
const FLOPS_PER_ACTIVATION = 40;
/** The same for the softmax of one attention score. */
const FLOPS_PER_SCORE = 60;
/** The share of its time that a transformer's pass takes with bfloat16 products. */
const ROUGH_SHARE = 0.65;
/** There and back, in passes forward. A gradient graph computes much of each block again. */
const GRADIENT_PASSES = { kernels: 2.5, graph: 4 };
/** Writing a window token by token, in passes over it. */
const WRITING_PASSES = 1.45;

/** The time of one sample's way through the model, in GEMM flops. */
export function forwardFlopsOf(model: Model, length: number | undefined): number {
  const isLanguage = model.network().task === 'language';
  const embedding = model.tensors.find(({ role }) => role === 'embedding');
  const head = isLanguage ? (model.tensors.find(({ role }) => role === 'head') ?? embedding) : undefined;
  const layers = model.tensors.filter((tensor) => tensor.compressible || tensor === head);
  return layers.reduce((sum, { rows, cols, role, headSize = cols }) => {
    const positions = length ?? (role === 'linear' ? 1 : POSITIONS_PER_IMAGE);
    const attention = role === 'o' ? positions * (4 * cols + (FLOPS_PER_SCORE * cols) / headSize) : 0;
    return sum + positions * (2 * rows * cols + FLOPS_PER_ACTIVATION * (rows + cols) + attention);
  }, 0);
}

/** The same for the passes of a training run, which are rough where they can be. */
export function trainingFlopsOf(
  model: Model,
  length: number | undefined,
): { teaching: number; gradient: number; writing: number } {
  const layer = model.tensors.find(({ role }) => role === 'o');
  const onKernels = layer !== undefined && !isOnnx(model.checkpoint) && runsOnCpu();
  const teaching = (onKernels && isRounded(layer.rows) ? ROUGH_SHARE : 1) * forwardFlopsOf(model, length);
  return {
    teaching,
    gradient: GRADIENT_PASSES[onKernels ? 'kernels' : 'graph'] * teaching,
    writing: WRITING_PASSES * teaching,
  };
}
