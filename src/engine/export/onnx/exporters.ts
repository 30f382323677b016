import { join } from 'node:path';
import { companionFiles } from '../../../formats/model-folder';
import { floatTypeOf, withFloats } from '../../../formats/onnx/edit';
import type { ModelProto } from '../../../formats/onnx/proto';
import { isOnnx, type OnnxCheckpoint } from '../../../formats/onnx/read';
import { onnxFile, onnxFiles } from '../../../formats/onnx/write';
import { copiedFile, type OutputFile } from '../../../formats/output';
import type { Model } from '../../../models/model';
import type { Exporter, Plan } from '../exporter';
import { type ExportJob, laidOutBy, type OutputFolder } from '../layout';
import { asStored, currentMatrix, placed } from '../placement';
import { compacted } from './compact';

/** Leaves room under the format's 2 GiB for the graph and for factors. */
const MOST_INLINE_BYTES = 2_000_000_000;

/** True if the weights may not fit in one file, so that the export is a folder. */
function isLarge({ checkpoint, tensors }: Model): boolean {
  const grows = (name: string): boolean => isOnnx(checkpoint) && checkpoint.quantized.has(name);
  const sizes = tensors.map(({ name, bytes, rows, cols, compressible }) =>
    compressible && grows(name) ? 4 * rows * cols : bytes,
  );
  return sizes.reduce((sum, size) => sum + size, 0) > MOST_INLINE_BYTES;
}

export function refuseOnnx({ checkpoint }: Model, plan: Plan): string | undefined {
  if (!isOnnx(checkpoint)) return 'The format needs an ONNX model, whose graph it keeps.';
  if (checkpoint.incomplete) return `The export would lack some of the model's data: ${checkpoint.incomplete}.`;
  const fixed = [...plan.keys()].find((name) => floatTypeOf(checkpoint, name) === undefined);
  return fixed && `The graph computes on the codes of ${fixed}, so it cannot take other values.`;
}

function withResults(job: ExportJob): ModelProto {
  const { model, results } = job;
  const checkpoint = model.checkpoint as OnnxCheckpoint;
  return withFloats(checkpoint, results.names, (name) =>
    placed(asStored(model.tensor(name)), currentMatrix(job, name)),
  );
}

function outputOf({ model }: ExportJob, proto: ModelProto): OutputFile | OutputFolder {
  if (!isLarge(model)) return onnxFile(proto);
  const { folder, files: weights } = model.checkpoint;
  const files = onnxFiles(proto);
  if (folder) for (const name of companionFiles(folder, weights)) files.set(name, copiedFile(join(folder, name)));
  return files;
}

function layOutDense(job: ExportJob): OutputFile | OutputFolder {
  for (const name of job.results.names) {
    if (!(job.model.checkpoint as OnnxCheckpoint).quantized.has(name)) continue;
    job.note('Results for quantized layers were written as plain floats, which are larger', name);
  }
  return outputOf(job, withResults(job));
}

const extension = (model: Model): string => (isLarge(model) ? '' : '.onnx');

export const onnx: Exporter = {
  id: 'onnx',
  title: 'ONNX, dense',
  loadedBy: 'ONNX Runtime, and whatever ran the original',
  caveat: 'The graph is the same and every weight is stored, zeros too, so the model is no smaller and no faster.',
  extension,
  refuse: refuseOnnx,
  ...laidOutBy(layOutDense),
};

export const onnxCompact: Exporter = {
  id: 'onnx-compact',
  shrinks: true,
  title: 'ONNX, compact',
  loadedBy: 'ONNX Runtime',
  caveat:
    'Quantized layers and removed channels shrink and factors become nodes, but other zeros save no space or time.',
  extension,
  refuse: refuseOnnx,
  ...laidOutBy((job) => outputOf(job, compacted(job, withResults(job)))),
};
