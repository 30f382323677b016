export type TensorData =
  Float32Array | Float64Array | BigInt64Array | Int32Array | Uint16Array | Int8Array | Uint8Array;

/** A value that enters or leaves a graph. `type` is ONNX Runtime's name for it, such as "float32". */
export interface Tensor {
  readonly type: string;
  readonly dims: readonly number[];
  readonly data: TensorData;
}

export type Tensors = Readonly<Record<string, Tensor>>;

/** The name of the int64 [samples, length] tensor that a model of text is fed. */
export const TOKEN_INPUT = 'input_ids';

/** What a network must be fed. */
export type InputSpec =
  | {
      readonly kind: 'tokens';
      readonly vocabulary: number;
      /** The length that the model was trained for. */
      readonly context: number;
      /** True if positions past `context` do not exist, as with a learned position table. */
      readonly contextIsLimit: boolean;
      /** True if every window must be `context` long. */
      readonly fixedLength?: boolean;
    }
  | {
      readonly kind: 'tensors';
      /** A dimension is null where any size will do. The first one counts samples. */
      readonly inputs: readonly { name: string; type: string; dims: readonly (number | null)[] }[];
    };

export function bytesOf(tensors: Tensors): number {
  return Object.values(tensors).reduce((sum, { data }) => sum + data.byteLength, 0);
}
