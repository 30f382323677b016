// GGUF, in the checkpoint's own types or in one that the user names.
import { InputError } from '../../base/errors';
import { isGguf } from '../../formats/gguf/read';
import type { GgufKey } from '../../formats/gguf/values';
import { ggufFile, ggufKey } from '../../formats/gguf/write';
import type { OutputFile, TensorEntry } from '../../formats/output';
import { findStorageType, storageType } from '../../formats/storage-types';
import { copyEntry } from '../../formats/stored';
import type { Model, ModelTensor } from '../../models/model';
import { type GgufModel, toGguf } from './convert/to-gguf';
import type { Exporter } from './exporter';
import { exactBlocks } from './gguf-blocks';
import { type ExportJob, laidOutBy } from './layout';
import { asStored, encodedEntry, type Placement, reordered, unreadable, untouchedBytes } from './placement';

const QUANTIZATION_VERSION = 2;
/** Values of `general.file_type`, which are not the ids of the tensor types. */
const FILE_TYPES = { F16: 1, Q4_0: 2, Q4_1: 3, Q8_0: 7 };
type Target = keyof typeof FILE_TYPES;

/** Damping by the mean would let a few huge inputs drown the others, and any scale may be stored, not only ggml's. */
const TUNED_GPTQ = { 'gptq.dampingMode': 'diagonal', 'gptq.damping': 0.1, 'gptq.clipping': true };

const INEXACT = "The checkpoint's quantized type cannot hold the result exactly, so it was written as F16";

/** The model as it is or converted; else why it cannot be, as a clause. */
function ggufModelOf(model: Model): GgufModel | string {
  if (!isGguf(model.checkpoint)) return toGguf(model);
  // The parts of a split model are written as one file.
  const keys = model.checkpoint.keys.filter((key) => !key.name.startsWith('split.'));
  return { keys, placements: model.tensors.map(asStored), extras: [], warnings: [] };
}

function refuse(model: Model): string | undefined {
  const converted = ggufModelOf(model);
  return typeof converted === 'string' ? `The model cannot become a GGUF file: ${converted}` : unreadable(model, true);
}

function isQuantized(dtype: string): boolean {
  return findStorageType(dtype)?.kind === 'quantized';
}

function isMatrix({ compressible, role, shape, decodable }: ModelTensor): boolean {
  return decodable && shape.length === 2 && (compressible || role === 'embedding' || role === 'head');
}

function ownType(job: ExportJob, { source }: Placement): string {
  if (!isGguf(job.model.checkpoint)) {
    if (!isMatrix(source)) return 'F32';
    return source.dtype === 'F16' || source.dtype === 'BF16' ? source.dtype : 'F32';
  }
  if (!job.results.names.has(source.name) || !isQuantized(source.dtype)) return source.dtype;
  if (exactBlocks(job, source.name, source.dtype)) return source.dtype;
  job.note(INEXACT, source.name);
  return 'F16';
}

/** Layers take the target. Embeddings and the head, which suffer most from rounding, get Q8_0 or stay as quantized. */
function targetType(job: ExportJob, placement: Placement, target: Target): string {
  const { source } = placement;
  if (!isMatrix(source) || /^(position_embd|token_types)\./.test(placement.name)) return ownType(job, placement);
  if (target === 'F16') return target;
  const touched = job.results.names.has(source.name);
  if (!source.compressible && !touched && isQuantized(source.dtype)) return source.dtype;
  if (source.cols % storageType(target).blockLength !== 0) {
    job.note(`${target} needs rows of a multiple of 32 weights, so others were written as F16`, source.name);
    return 'F16';
  }
  return source.compressible || (touched && job.results.get(source.name).grid) ? target : 'Q8_0';
}

function entryOf(job: ExportJob, placement: Placement, dtype: string): TensorEntry {
  const { source, name, rowOrder } = placement;
  const [stored, scales] = untouchedBytes(job, placement) ?? [];
  if (stored?.dtype === dtype && !scales) return { ...copyEntry(stored), name };
  const rounded = encodedEntry(job, placement, dtype);
  if (!isQuantized(dtype) || !job.results.names.has(source.name)) return rounded;
  return {
    ...rounded,
    data() {
      const exact = exactBlocks(job, source.name, dtype);
      if (exact) return reordered(exact, rowOrder);
      job.note(
        `The result is not on ${dtype}'s grid and was rounded to it, which adds to the reported error`,
        source.name,
      );
      return rounded.data();
    },
  };
}

function withKeys(keys: readonly GgufKey[], changed: readonly GgufKey[]): GgufKey[] {
  return [...new Map([...keys, ...changed].map((key) => [key.name, key])).values()];
}

function layOut(job: ExportJob, target?: Target): OutputFile {
  const converted = ggufModelOf(job.model);
  if (typeof converted === 'string') throw new InputError(refuse(job.model));
  const { keys, placements, extras, warnings } = converted;
  warnings.forEach(job.warn);
  const entries = placements.map((placement) =>
    entryOf(job, placement, target ? targetType(job, placement, target) : ownType(job, placement)),
  );
  const describing = target && [
    ggufKey('general.file_type', 'u32', FILE_TYPES[target]),
    ggufKey('general.quantization_version', 'u32', QUANTIZATION_VERSION),
  ];
  return ggufFile(describing ? withKeys(keys, describing) : keys, [...entries, ...extras]);
}

function ggufExporter(target: Target | undefined, caveat: string, gridDefaults?: Exporter['gridDefaults']): Exporter {
  return {
    id: target ? `gguf-${target.toLowerCase()}` : 'gguf',
    title: `GGUF, ${target ?? "the checkpoint's own types"}`,
    loadedBy: 'llama.cpp',
    caveat,
    gridDefaults,
    extension: () => '.gguf',
    refuse,
    ...laidOutBy((job) => layOut(job, target)),
  };
}

function quantizedExporter(target: Target, bits: number): Exporter {
  const options = { grid: target.toLowerCase(), activationOrder: true, staticGroups: true, ...TUNED_GPTQ };
  const caveat = `Zeros save no space or time. A layer not solved on the ${target} grid is rounded to it.`;
  return ggufExporter(target, caveat, { bits, groupSize: 32, options });
}

export const ggufOwnTypes = ggufExporter(
  undefined,
  'With zeros it is no smaller and no faster. What a type cannot hold becomes F16.',
);
export const ggufF16 = ggufExporter(
  'F16',
  'Every matrix is dense at 16 bits, so zeros make the file no smaller and no faster.',
);
export const ggufQ8_0 = quantizedExporter('Q8_0', 8);
export const ggufQ4_0 = quantizedExporter('Q4_0', 4);
export const ggufQ4_1 = quantizedExporter('Q4_1', 4);
