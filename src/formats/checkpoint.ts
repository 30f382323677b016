import type { InputFile } from './input-file';

/** In one file. */
export const MOST_TENSORS = 200_000;
export const MOST_DIMENSIONS = 32;

export type FormatId = 'safetensors' | 'gguf' | 'onnx' | 'pytorch' | 'numpy' | 'llama2.c';

export interface TensorInfo {
  readonly name: string;
  /** The format's own name for the storage type: F32, BF16, Q4_1. */
  readonly dtype: string;
  /** Slowest dimension first, whatever order the format lists them in. */
  readonly shape: readonly number[];
  readonly bytes: number;
  /** False for an unknown type or data missing from the file; `problems` then says which. */
  readonly decodable: boolean;
  /** False for integer and boolean tensors, which are never weights. */
  readonly real: boolean;
}

/** A tensor that lies row-major in one run of bytes of a file. */
export interface StoredTensor {
  readonly name: string;
  readonly dtype: string;
  readonly shape: readonly number[];
  readonly file: InputFile;
  /** From the start of the file. */
  readonly offset: number;
  readonly bytes: number;
}

/** A checkpoint opened from its header. Values are read on demand, and its files are never written. */
export interface Checkpoint {
  readonly format: FormatId;
  /** What was opened: a file, an index file or a model folder. */
  readonly path: string;
  /** The folder that holds config.json and tokenizer.json, if the model has one. */
  readonly folder?: string;
  /** Every file that the tensors come from. */
  readonly files: readonly string[];
  readonly tensors: readonly TensorInfo[];
  /** GGUF's keys, with integers as numbers; else the parsed config.json; else empty. */
  readonly config: Readonly<Record<string, unknown>>;
  /** What could not be read, a sentence each. */
  readonly problems: readonly string[];
  /**
   * The values as stored, row-major; all of them, or indices `start` to `end` (exclusive) of the first
   * dimension. Throws InputError if the tensor is not decodable.
   */
  readFloats(name: string, start?: number, end?: number): Float32Array;
  /** Where the tensor can be copied from byte for byte, if anywhere: itself, or its codes followed by their scales. */
  storedAs?(name: string): readonly StoredTensor[] | undefined;
  close(): void;
}
