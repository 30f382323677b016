// Models, methods and results, as the protocol tells them.
import * as z from 'zod';
import { formatIdOf } from '../formats/packed/read';
import { resolveChain } from '../methods/chain';
import type { Pattern } from '../methods/pattern';
import { type Compressed, sparsityOf } from '../methods/result';
import type { AnyMethod } from '../methods/training/method';
import type { Model } from '../models/model';
import { formatPercent } from '../protocol/format';
import type { MethodInfo, ModelSummary, OptionInfo } from '../protocol/reports';

export function summarize(model: Model): ModelSummary {
  const { checkpoint, architecture, cannotRun } = model;
  return {
    path: checkpoint.path,
    files: [...checkpoint.files],
    format: formatIdOf(checkpoint),
    architecture,
    cannotRun,
    input: cannotRun ? undefined : model.network().input.kind === 'tokens' ? 'text' : 'tensors',
    task: cannotRun ? undefined : model.network().task,
    tensors: model.tensors.map(
      ({ name, dtype, shape, rows, cols, bytes, compressible, decodable, role, block, headSize }) => ({
        ...{ name, dtype, shape: [...shape], compressible },
        ...{ rows, cols, bytes, decodable, role, block, headSize },
      }),
    ),
    problems: [...model.problems],
  };
}

function optionsOf(method: AnyMethod): Record<string, OptionInfo> {
  const { properties = {} } = z.toJSONSchema(method.options, { io: 'input' });
  return Object.fromEntries(
    Object.entries(properties as Record<string, OptionInfo>).map(([key, { type, description, ...rest }]) => [
      key,
      { type, description, default: rest.default, enum: rest.enum },
    ]),
  );
}

function settingOf(pattern: Pattern): string | number {
  return pattern.kind === 'n:m' ? `${pattern.keep}:${pattern.of}` : pattern.sparsity;
}

export function describeMethod(method: AnyMethod): MethodInfo {
  const { id, title, summary, kind, settings } = method;
  const [{ request }] = resolveChain({ methods: [id] });
  return {
    id,
    title,
    summary,
    kind,
    scope: method.scope ?? 'layer',
    needs: [
      ...new Set(['weights', method.needs(request), ...(method.scope === 'model' ? [method.runs(request)] : [])]),
    ],
    patterns: [...method.patterns],
    settings: { ...settings, pattern: settings.pattern && settingOf(settings.pattern) },
    options: optionsOf(method),
    accepts: [...(method.accepts ?? [])],
    requires: [...(method.requires ?? [])],
    iterative: method.iterative ?? false,
  };
}

export function describePattern(pattern: Pattern): string {
  return pattern.kind === 'n:m' ? `${pattern.keep}:${pattern.of}` : formatPercent(pattern.sparsity);
}

export function describeStructure(result: Compressed): string {
  const { core, mask, grid, wrappers, lowRank } = result;
  const words: string[] = [];
  if (mask?.layout.kind === 'n:m') words.push(describePattern(mask.layout));
  else if (mask?.layout.kind === 'block')
    words.push(`${formatPercent(sparsityOf(result))} in blocks of ${mask.layout.size}`);
  else if (mask)
    words.push(`${formatPercent(sparsityOf(result))}${mask.layout.kind === 'structured' ? ' of inputs' : ''}`);
  if (wrappers)
    words.push(
      `wrappers +${formatPercent((wrappers.left.data.length + wrappers.right.data.length) / core.data.length)}`,
    );
  if (grid) words.push(`${grid.bits} bits`);
  if (lowRank) words.push(`rank ${lowRank.left.cols}`);
  return words.join(', ') || 'dense';
}
