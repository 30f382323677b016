// Reads windows one token at a time, and keeps each block's keys and values so that no token is computed twice.
import { setImmediate } from 'node:timers/promises';
import { type Tensors, TOKEN_INPUT } from '../../base/tensor';
import { type KernelGraph, KernelRunner } from '../../graph/kernel-runner';
import { type Angles, attendInto } from '../../linalg/forward';
import { copyOf, type Matrix, rowsOf, zeros } from '../../linalg/matrix';
import type { Network } from '../network';
import { writeBlock } from './block';
import { asMatrix, asTensor } from './feed';
import { attendingOf, KernelBuilder } from './kernels';
import { RESULT, STREAM } from './layers';
import type { Slot, Transformer } from './spec';

/** One block for the token at `now()` of each of `samples` windows. It holds their past. */
function decodingKernels(
  model: Transformer,
  block: number,
  { samples, length, now }: { samples: number; length: number; now(): number },
): KernelGraph {
  const { angles, attending } = attendingOf(model, model.attention(block, length), length);
  const rowOf = (table: Matrix, row: number): Matrix => rowsOf(table, row, row + 1);
  const present = angles && ((): Angles => ({ cos: rowOf(angles.cos, now()), sin: rowOf(angles.sin, now()) }));
  const past = ['keys', 'values'].map(() => zeros(samples * length, model.keyValueHeads * model.headSize));
  const g = new KernelBuilder(model);
  writeBlock(g, ([q, k, v]) =>
    g.kernel('Attend', [g.prepared('qNorm', q, present), g.prepared('kNorm', k, present), v], (inputs, { take }) => {
      const [[queries, ...latest], position] = [inputs, now()];
      for (const [at, { data, cols }] of past.entries()) {
        for (let sample = 0; sample < samples; sample++)
          data.set(rowOf(latest[at], sample).data, (sample * length + position) * cols);
      }
      return attendInto(take(samples, queries.cols), [queries, ...past], { ...attending, position });
    }),
  );
  return g;
}

export function decoderOf(model: Transformer, network: Network): Network['decoder'] {
  return (samples, length, weights) => {
    let position = -1;
    const runner = new KernelRunner();
    const blocks = network.blocks.map((_, block) =>
      decodingKernels(model, block, { samples, length, now: () => position }),
    );
    const table = model.has('positions') ? model.nameOf('positions.weight') : undefined;
    // A window of one token is given the first position's row, so the wanted row is put there.
    const positions = table ? copyOf(weights(table)) : undefined;
    const first = model.positionOffset ?? 0;
    return async function* (tokens) {
      position++;
      // Timers and sockets get a turn between two tokens.
      await setImmediate();
      if (table)
        positions?.data.set(
          rowsOf(weights(table), first + position, first + position + 1).data,
          first * positions.cols,
        );
      const batch: Tensors = { [TOKEN_INPUT]: { type: 'int32', dims: [samples, 1], data: tokens } };
      const entering = await network.embed(batch, (name) => (name === table && positions) || weights(name));
      let stream = asMatrix(entering[STREAM]);
      for (const [block, graph] of blocks.entries()) {
        const weight = (slot: string): Matrix => weights(model.nameOf(slot as Slot, block));
        const run = { known: { [STREAM]: stream }, outputs: [RESULT], weight, rough: true };
        stream = runner.run(graph, run).outputs[RESULT];
      }
      yield* network.output({ [STREAM]: asTensor(stream, entering[STREAM].dims) }, weights, true);
    };
  };
}
