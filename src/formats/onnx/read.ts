import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { InputError } from '../../base/errors';
import type { Checkpoint } from '../checkpoint';
import { type InputFile, openingFiles } from '../input-file';
import { CONFIG_FILE, configBeside } from '../model-folder';
import { countOf } from '../storage-types';
import { type TensorSource, tensorAccess } from '../stored';
import { attachExternalData } from './external';
import { decodeModel, type ModelProto, type TensorProto } from './proto';
import { type Quantized, quantizationOf } from './quantized';
import { dtypeOf, faultOfTensor, floatsOf, payloadOf } from './values';
import { Wiring } from './wiring';

/** Protocol buffers cannot be larger. */
export const MOST_MODEL_BYTES = 2 ** 31 - 1;

export interface OnnxCheckpoint extends Checkpoint {
  /** It refers to no file: external data has become deferred data. */
  readonly proto: ModelProto;
  readonly wiring: Wiring;
  readonly quantized: ReadonlyMap<string, Quantized>;
  /** Why some tensor's data is missing, as a clause, also if that tensor is not listed. */
  readonly incomplete?: string;
}

export function isOnnx(checkpoint: Checkpoint): checkpoint is OnnxCheckpoint {
  return 'proto' in checkpoint;
}

/** Field 1, the version of the format, and then another of ModelProto's. */
export function looksLikeOnnx(head: Buffer): boolean {
  return head[0] === 0x08 && head[1] >= 3 && head[1] < 32 && [0x12, 0x3a].includes(head[2]);
}

function sourceOf(name: string, tensor: TensorProto, quantized?: Quantized, lost?: string): TensorSource {
  const shape = quantized?.shape ?? tensor.dims;
  const dtype = dtypeOf(tensor);
  return {
    name,
    shape,
    dtype: quantized?.node.opType === 'MatMulNBits' ? 'MatMulNBits' : dtype,
    bytes: payloadOf(tensor).bytes,
    real: quantized !== undefined || /^B?F/.test(dtype),
    fault: lost ?? faultOfTensor(tensor),
    read(values, start) {
      const first = start * countOf(shape.slice(1));
      if (quantized) quantized.read(values, first);
      else values.set(floatsOf(tensor, first, values.length));
    },
  };
}

/** The part of a checkpoint that follows from a model whose data is all at hand, but for the `lost` tensors. */
export function onnxContents(
  path: string,
  proto: ModelProto,
  lost: ReadonlyMap<TensorProto, string> = new Map(),
): Omit<OnnxCheckpoint, 'path' | 'files' | 'config' | 'close'> {
  const wiring = new Wiring(proto.graph);
  const quantized = new Map<string, Quantized>();
  const sources = [...wiring.tensors].map(([name, tensor]) => {
    const quantization = quantizationOf(wiring, name, tensor);
    if (quantization) quantized.set(name, quantization);
    return sourceOf(name, tensor, quantization, lost.get(tensor));
  });
  // Exporters leave a Constant node of integers for every shape and axis.
  const listed = sources.filter(({ name, real }) => real || !wiring.producers.has(name));
  const [incomplete] = lost.values();
  return { format: 'onnx', proto, wiring, quantized, incomplete, ...tensorAccess(path, listed) };
}

/** Hugging Face repositories keep their ONNX files in a subfolder. */
function besideModel(path: string): ReturnType<typeof configBeside> {
  const nested = basename(dirname(path)) === 'onnx' && !existsSync(join(dirname(path), CONFIG_FILE));
  return configBeside(nested ? dirname(path) : path);
}

/** `modelPath` is what the user named as `path`, or the ONNX file in that folder. */
export function openOnnx(path: string, modelPath = path): OnnxCheckpoint {
  return openingFiles((open) => {
    const file = open(modelPath);
    if (file.size > MOST_MODEL_BYTES) throw new InputError(`${modelPath} is not an ONNX model: it is over 2 GiB.`);
    const proto = decodeModel(file.read(0, file.size), modelPath);
    const files = new Map<string, InputFile>([[modelPath, file]]);
    const openOnce = (name: string): InputFile => files.set(name, files.get(name) ?? open(name)).get(name) as InputFile;
    const contents = onnxContents(path, proto, attachExternalData(proto, modelPath, openOnce));
    const beside = besideModel(modelPath);
    return {
      ...beside,
      ...contents,
      path,
      files: [...files.keys()],
      problems: [...beside.problems, ...contents.problems],
      close() {
        for (const each of files.values()) each.close();
      },
    };
  });
}
