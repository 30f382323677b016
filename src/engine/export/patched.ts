// PyTorch and NumPy checkpoints in their own format: a copy of the files, with each result's dense equivalent put in.
import { existsSync } from 'node:fs';
import { basename, dirname, extname, join } from 'node:path';
import { leadsOutside } from '../../formats/links';
import { companionFiles, indexFileName } from '../../formats/model-folder';
import { copiedFile, type OutputFile } from '../../formats/output';
import { patchedFile, whyNoPatch } from '../../formats/patch';
import { hasViews, type ViewFile } from '../../formats/views';
import type { Model } from '../../models/model';
import { TORCH_TYPES } from './convert/to-hub';
import type { Exporter, Plan } from './exporter';
import { isFolder } from './hub';
import { type ExportJob, laidOutBy, type OutputFolder } from './layout';
import { asStored, currentMatrix, encoded, placed } from './placement';

function filesOf({ checkpoint }: Model): readonly ViewFile[] {
  return hasViews(checkpoint) ? checkpoint.viewFiles : [];
}

function layOut(job: ExportJob): OutputFile | OutputFolder {
  const { model, results } = job;
  const bytesOf = (name: string): Uint8Array => {
    const tensor = model.tensor(name);
    return encoded(job, name, tensor.dtype, placed(asStored(tensor), currentMatrix(job, name)));
  };
  const replacements = new Map([...results.names].map((name) => [name, () => bytesOf(name)]));
  const files: OutputFolder = new Map(
    filesOf(model).map((each) => [basename(each.file.path), patchedFile(each, replacements)]),
  );
  if (!isFolder(model)) return [...files.values()][0];
  const [first] = model.checkpoint.files;
  const folder = dirname(first);
  const beside = [...(model.checkpoint.folder ? companionFiles(folder, [first]) : []), indexFileName(basename(first))];
  for (const name of beside) {
    const path = join(folder, name);
    if (existsSync(path) && !leadsOutside(path, folder, [first])) files.set(name, copiedFile(path));
  }
  return files;
}

function whyNotInPlace(model: Model, plan: Plan): string | undefined {
  const narrow = [...plan.keys()].map((name) => model.tensor(name)).find(({ dtype }) => !TORCH_TYPES.has(dtype));
  if (narrow) return `${narrow.name} is stored as ${narrow.dtype}, which cannot hold a result.`;
  return filesOf(model)
    .map((file) => whyNoPatch(file, (name) => plan.has(name)))
    .find((why) => why !== undefined);
}

function inOwnFormat(id: 'pytorch' | 'numpy', title: string, loadedBy: string): Exporter {
  return {
    id,
    title: `${title}, dense`,
    loadedBy,
    caveat: 'It is a copy with every weight stored, zeros too, so the model is no smaller and no faster than before.',
    extension: (model) => (isFolder(model) ? '' : extname(model.checkpoint.files[0]) || '.bin'),
    refuse(model, plan) {
      if (model.checkpoint.format !== id || filesOf(model).length === 0)
        return `The format needs a ${title} file to copy.`;
      const why = whyNotInPlace(model, plan);
      return why && `${why} Export as safetensors or packed instead.`;
    },
    ...laidOutBy(layOut),
  };
}

export const pytorch = inOwnFormat('pytorch', 'PyTorch', 'torch.load and Transformers');
export const numpy = inOwnFormat('numpy', 'NumPy', 'numpy.load');
