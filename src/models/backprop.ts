// One batch forward and backward through a network, a block at a time.
import type { Tensors } from '../base/tensor';
import { GradientSum } from './gradients';
import type { Gradients, Loss, Network, Recorded, Wanted, Weights } from './network';

/** Up to this many bytes of activations are kept for the way back. Further blocks compute theirs again. */
const KEPT_BYTES = 768 * 2 ** 20;

export interface Pass {
  readonly batch: Tensors;
  /** Asked for a block's tensors on the way forward, and again on the way back. */
  readonly weights: Weights;
  readonly wanted: Wanted;
  readonly loss: Loss;
  /**
   * Called for the output, then for each block from the last to the first wanted one, then for the embedding (−1).
   * Each wanted name comes once, when the pass is done with that tensor, so the callback may update it in place.
   */
  receive(gradients: Gradients, block: number): void | Promise<void>;
  readonly keptBytes?: number;
}

export async function backpropagate(network: Network, pass: Pass): Promise<void> {
  const { batch, weights, loss } = pass;
  const backward = network.backward(pass.wanted);
  const records: Recorded[] = [];
  let spareBytes = pass.keptBytes ?? KEPT_BYTES;
  let state = await network.embed(batch, weights);
  for (const block of network.blocks.keys()) {
    if (block < backward.first) {
      state = (await network.runBlock(block, state, weights, { taps: [], advance: true })).state as Tensors;
      continue;
    }
    const record = await backward.record(block, state, weights, spareBytes);
    records.push(record);
    spareBytes -= record.keptBytes;
    state = record.state;
  }

  // A tensor that is used in several places waits here for the rest of its gradient.
  const partial = new GradientSum();
  const deliver = ({ weights: parts, signals }: Gradients, block: number): void | Promise<void> => {
    for (const [name, part] of parts) partial.addWeight(name, part);
    const complete = new Map([...partial.weights].filter(([name]) => backward.firstUse(name) >= block));
    for (const name of complete.keys()) partial.weights.delete(name);
    return pass.receive({ weights: complete, signals }, block);
  };

  let pulled = await backward.output(state, weights, loss);
  await deliver(pulled, network.blocks.length);
  for (let block = network.blocks.length - 1; records.length > 0; block--) {
    pulled = await (records.pop() as Recorded).pullBack(pulled.gradient as Tensors);
    await deliver(pulled, block);
  }
  if (backward.first < 0 && backward.embedding) {
    await deliver(await backward.embedding(batch, weights, pulled.gradient as Tensors), -1);
  }
}
