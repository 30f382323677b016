// A lossless packing of one run of an array (native/src/compact.rs).
import { addon } from './addon';

const kernels = addon<{
  compactFloats(values: Float32Array, packed: Uint8Array, spare: Float32Array): number;
  expandFloats(packed: Uint8Array, values: Float32Array, spare: Float32Array): void;
  compactBytes(values: Uint8Array, packed: Uint8Array): number;
  expandBytes(packed: Uint8Array, values: Uint8Array): void;
}>;

export type Run = Float32Array | Uint8Array;

/** The longest run. It stays in the processor's cache between the passes over it. */
export const RUN_BYTES = 1 << 19;
export const PACKED_RUN_BYTES = RUN_BYTES + 1;

const spare = new Float32Array(RUN_BYTES / 4);

/** Floats lose their zeros and take the narrowest exact type; bytes lose their unused bits. Returns the bytes used. */
export function compactInto(packed: Uint8Array, run: Run): number {
  return run instanceof Float32Array
    ? kernels().compactFloats(run, packed, spare)
    : kernels().compactBytes(run, packed);
}

export function expandInto(run: Run, packed: Uint8Array): void {
  if (run instanceof Float32Array) kernels().expandFloats(packed, run, spare);
  else kernels().expandBytes(packed, run);
}
