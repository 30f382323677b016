import type { Model } from '../models/model';

/** The positions that an image is taken to have at a convolution or in a transformer. */
export const POSITIONS_PER_IMAGE = 256;
/** The time of the norms, activations and copies around each value that a layer reads or writes, in GEMM flops. */
const FLOPS_PER_ACTIVATION = 40;
/** The same for the softmax of one attention score. */
const FLOPS_PER_SCORE = 60;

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
