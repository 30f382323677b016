import picomatch from 'picomatch';
import { InputError } from '../base/errors';
import { didYouMean } from '../base/suggest';
import type { Model, ModelTensor } from '../models/model';

/** Slashes, which ONNX names are full of, are ordinary characters to our globs. */
function withoutSlashes(text: string): string {
  return text.replaceAll('/', '\u2215');
}

function matching(model: Model, pattern: string): ModelTensor[] {
  const named =
    model.tensors.find(({ name }) => name === pattern) ??
    model.tensors.find(({ name }) => name === `${pattern}.weight`);
  if (named) return [named];
  const isMatch = pattern === '' ? () => false : picomatch(withoutSlashes(pattern), { dot: true });
  const matches = (name: string): boolean => isMatch(withoutSlashes(name));
  const layers = model.tensors.filter((tensor) => tensor.compressible);
  const found = layers.filter(({ name }) => matches(name) || matches(name.replace(/\.weight$/, '')));
  if (found.length > 0) return found;
  const other = model.tensors.find(({ name }) => matches(name));
  if (other) throw new InputError(`"${pattern}" matches no layer. To compress ${other.name}, give its whole name.`);
  const names = (layers.length > 0 ? layers : model.tensors).map(({ name }) => name);
  throw new InputError(`No layer matches "${pattern}".${didYouMean(pattern, names)}`);
}

/** The tensors that names or globs select, in the checkpoint's order. A glob matches layers only. */
export function selectLayers(
  model: Model,
  patterns: readonly string[] | undefined,
  roles?: readonly string[],
): ModelTensor[] {
  if (patterns) {
    const selected = new Set(patterns.flatMap((pattern) => matching(model, pattern)));
    return model.tensors.filter((tensor) => selected.has(tensor));
  }
  const layers = model.tensors.filter(({ compressible, role }) => compressible && (roles?.includes(role) ?? true));
  if (layers.length > 0) return layers;
  throw new InputError(
    `${model.checkpoint.path} has no layer to compress. ${model.problems[0] ?? 'Select tensors by name.'}`,
  );
}
