import { InputError } from '../../base/errors';
import { type InputSpec, type TensorData, TOKEN_INPUT } from '../../base/tensor';
import type { SampleRequest, Samples } from '../samples';
import { counted, fingerprint, select } from '../selection';

export type TokenSpec = Extract<InputSpec, { kind: 'tokens' }>;

const USUAL_LENGTH = 512;
const CALIBRATION_TOKENS = 16_384;
/** One token to read and one to predict. */
export const SHORTEST_WINDOW = 2;

export function windowLength(spec: TokenSpec, request: SampleRequest): number {
  const length = request.length ?? Math.min(USUAL_LENGTH, spec.context);
  if (length > spec.context && spec.contextIsLimit)
    throw new InputError(`A window of ${length} tokens is too long: this model has only ${spec.context} positions.`);
  return length;
}

/** Cuts a run of token ids into disjoint windows, and takes those that the request asks for. */
export function tokenWindows(
  ids: Exclude<TensorData, BigInt64Array>,
  spec: TokenSpec,
  request: SampleRequest,
  source: string,
): Samples {
  const warnings: string[] = [];
  let length = windowLength(spec, request);
  if (ids.length < length) {
    const shortfall = `${source} has only ${counted(ids.length, 'token')}`;
    if (ids.length < SHORTEST_WINDOW) throw new InputError(`${shortfall}. Use a longer text.`);
    if (request.length !== undefined)
      throw new InputError(`${shortfall}, less than one window of ${length}. Use a longer text or a smaller --length.`);
    length = ids.length;
    warnings.push(`${shortfall}, so the window is that short.`);
  }
  if (length > spec.context)
    warnings.push(`Windows of ${length} tokens are longer than the model's stated context of ${spec.context}.`);

  const available = Math.floor(ids.length / length);
  const supply = `${source} has ${counted(available, 'window')} of ${length} tokens`;
  const chosen = select(available, request, Math.ceil(CALIBRATION_TOKENS / length), supply);
  const tokens = new Int32Array(chosen.indices.length * length); // [windows, length]
  for (const [row, window] of chosen.indices.entries())
    tokens.set(ids.subarray(window * length, (window + 1) * length), row * length);

  const foreign = tokens.find((id) => id < 0 || id >= spec.vocabulary);
  if (foreign !== undefined)
    throw new InputError(
      `${source} gives the token id ${foreign}, but the model has only ${spec.vocabulary} tokens. The tokenizer is not this model's.`,
    );
  return {
    count: chosen.indices.length,
    length,
    fingerprint: fingerprint({ length }, [tokens]),
    warnings: [...warnings, ...chosen.warnings],
    batch(start, end) {
      const data = BigInt64Array.from(tokens.subarray(start * length, end * length), BigInt);
      return { [TOKEN_INPUT]: { type: 'int64', dims: [data.length / length, length], data } };
    },
  };
}
