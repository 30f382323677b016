// Reads windows one token at a time, and keeps each block's keys and values so that no token is computed twice.
import { setImmediate } from 'node:timers/promises';
import { type Tensors, TOKEN_INPUT } from '../../base/tensor';
import { type KernelGraph, KernelRunner } from '../../graph/kernel-runner';
import { type Angles, attendToPastInto, emptyPast } from '../../linalg/forward';
import { copyOf, type Matrix, rowsOf } from '../../linalg/matrix';
import type { Network } from '../network';
import { writeBlock } from './block';
import { asMatrix, asTensor, type Lent } from './feed';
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
  const past = emptyPast(samples, model.keyValueHeads, attending);
  const g = new KernelBuilder(model);
  writeBlock(g, ([q, k, v]) =>
    g.kernel('Attend', [g.prepared('qNorm', q, present), g.prepared('kNorm', k, present), v], (inputs, { take }) =>
      attendToPastInto(take(samples, inputs[0].cols), inputs, past, now(), attending),
    ),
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
    return async (tokens) => {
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
      let last: Lent = { outputs: { [RESULT]: asMatrix(entering[STREAM]) } };
      for (const [block, graph] of blocks.entries()) {
        const weight = (slot: string): Matrix => weights(model.nameOf(slot as Slot, block));
        const known = { [STREAM]: last.outputs[RESULT] };
        const next = runner.run(graph, { known, outputs: [RESULT], weight, rough: true });
        last.release?.();
        last = next;
      }
      return { [STREAM]: asTensor(last.outputs[RESULT], entering[STREAM].dims) };
    };
  };
}
