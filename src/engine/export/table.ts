import { InputError } from '../../base/errors';
import { didYouMean } from '../../base/suggest';
import { formatIdOf } from '../../formats/packed/read';
import type { Model } from '../../models/model';
import { compressedTensors } from './compressed-tensors';
import type { Exporter } from './exporter';
import { ggufF16, ggufOwnTypes, ggufQ4_0, ggufQ4_1, ggufQ8_0 } from './gguf';
import { onnx, onnxCompact } from './onnx/exporters';
import { packed } from './packed/exporter';
import { numpy, pytorch } from './patched';
import { peft } from './peft';
import { safetensors } from './safetensors';
import { safetensorsSlim } from './slim';

export const EXPORTERS: readonly Exporter[] = [
  safetensors,
  safetensorsSlim,
  compressedTensors,
  peft,
  ggufOwnTypes,
  ggufF16,
  ggufQ8_0,
  ggufQ4_0,
  ggufQ4_1,
  onnx,
  onnxCompact,
  pytorch,
  numpy,
  packed,
];

/** Without an id, the checkpoint's own format, or safetensors where that one is only read. */
export function exporterFor(model: Model, id?: string): Exporter {
  const wanted = id?.toLowerCase() ?? formatIdOf(model.checkpoint);
  const exporter = EXPORTERS.find((candidate) => candidate.id === wanted);
  if (exporter || id === undefined) return exporter ?? safetensors;
  const ids = EXPORTERS.map((candidate) => candidate.id);
  throw new InputError(`There is no format "${id}".${didYouMean(wanted, ids)} The formats are ${ids.join(', ')}.`);
}
