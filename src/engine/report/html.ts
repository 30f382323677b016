// The report as one HTML file, with no script and nothing to load.

import { basename } from 'node:path';
import { version } from '../../../package.json';
import { sum } from '../../base/sum';
import {
  describeDifferences,
  describeLayers,
  describeSetting,
  formatBytes,
  formatCount,
  formatInteger,
  formatPercent,
  formatShape,
  formatValue,
  measureOf,
  methodName,
  namesOf,
  plural,
  shortName,
} from '../../protocol/format';
import type { Calibration } from '../../protocol/recipe';
import type { Evaluation, LayerState, ModelSummary } from '../../protocol/reports';
import { type Figure, svgOf } from './figure';
import { type Content, type Markup, tag } from './markup';
import { chartFigure, mapFigure } from './model-figures';
import { errorTitleOf, type Outcome, resultsInOrder } from './outcome';
import { STYLE } from './style';

export interface Findings {
  readonly calibration: Calibration;
  readonly evaluation?: Evaluation;
  readonly worst: readonly { layer: LayerState; figures: Figure[] }[];
  readonly warnings: readonly string[];
}

const POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'";
const DEFINITIONS =
  'The output error of a layer is tr((W − Ŵ) H (W − Ŵ)ᵀ) / tr(W H Wᵀ), where W is its weight before, Ŵ its weight after, ' +
  'and H the sum of x xᵀ over its inputs x on the calibration data. The weight error is the same without H. ' +
  'Bits per weight count values, masks or indices, scales and factors.';

const bytesOf = ({ tensors }: ModelSummary): number => sum(tensors, ({ bytes }) => bytes);
const note = (text: string): Markup => tag('p', { class: 'muted' }, text);
const section = (title: string, ...content: Content[]): Markup => tag('section', {}, tag('h2', {}, title), ...content);

/** The columns from `numbersFrom` on hold figures, and the column `nameAt` holds long names. */
function table(header: string[], rows: string[][], numbersFrom = header.length, nameAt = 0): Markup {
  const classOf = (at: number): string | undefined =>
    at >= numbersFrom ? 'number' : at === nameAt ? 'name' : undefined;
  const row = (cells: string[], kind: string): Markup =>
    tag('tr', {}, ...cells.map((cell, at) => tag(kind, { class: classOf(at) }, cell)));
  const body = tag('tbody', {}, ...rows.map((cells) => row(cells, 'td')));
  return tag('div', { class: 'table' }, tag('table', {}, tag('thead', {}, row(header, 'th')), body));
}

function bothSchemes(figure: Figure): Markup[] {
  return [svgOf(figure, false, { class: 'light' }), svgOf(figure, true, { class: 'dark' })];
}

function factsOf(model: ModelSummary): string {
  const weights = sum(model.tensors, ({ rows, cols }) => rows * cols);
  const facts = [
    model.architecture,
    `${formatCount(weights)} weights`,
    `${formatBytes(bytesOf(model))} ${model.format}`,
  ];
  return facts.filter(Boolean).join(' · ');
}

function summary(outcome: Outcome): Markup {
  const { model, layers, comparison } = outcome;
  const results = resultsInOrder(outcome).map(([{ rows, cols, bytes }, layer]) => ({
    size: rows * cols,
    bytes,
    ...layer,
  }));
  const all = model.tensors.filter(({ name, compressible }) => compressible || layers.has(name));
  const bits = sum(results, ({ size, bitsPerWeight }) => size * bitsPerWeight);
  const removed = sum(results, ({ size, sparsity }) => size * sparsity) / sum(all, ({ rows, cols }) => rows * cols);
  const stored = bytesOf(model) - sum(results, ({ bytes }) => bytes) + bits / 8;
  const some = results.length > 0;
  const figures: (string[] | false)[] = [
    comparison
      ? ['tensors that differ', describeDifferences(comparison.tensors)]
      : ['layers compressed', `${results.length} of ${all.length}`],
    some && !comparison && ['sparsity of all layers', formatPercent(removed)],
    some && ['bits per changed weight', (bits / sum(results, ({ size }) => size)).toFixed(2)],
    some && !comparison && ['model size at those bits', formatBytes(stored)],
    some && [`mean ${errorTitleOf(outcome)}`, formatValue(sum(results, ({ error }) => error) / results.length)],
  ];
  return tag(
    'dl',
    {},
    ...figures.map((pair) => pair && tag('div', {}, tag('dt', {}, pair[0]), tag('dd', {}, pair[1]))),
  );
}

function calibrationNote({ path, stats, samples, length }: Calibration): Markup {
  const source = stats ?? path;
  const size = [samples && plural(samples, 'sample'), length && `${length} tokens each`];
  return note(
    `Calibrated on ${[source ? basename(source) : 'the built-in text', ...size].filter(Boolean).join(', ')}.`,
  );
}

function stepsTable({ steps }: Outcome): Markup {
  const rows = steps.map(({ step }, index) => {
    const { methods, layers, sparsity, pattern, bits, groupSize, rank, options, ...others } = step;
    const listed = Object.entries({ ...others, ...options }).filter(([, value]) => value !== undefined);
    return [
      String(index + 1),
      methods.join(' + ') || 'restore',
      describeSetting({ sparsity, pattern, bits, groupSize, rank }) || 'default',
      layers && layers.length <= 3 ? layers.join(', ') : describeLayers(step),
      listed
        .map(
          ([key, value]) =>
            `${key} ${typeof value === 'object' ? JSON.stringify(value, null, ' ').replace(/\s+/g, ' ') : value}`,
        )
        .join(', '),
    ];
  });
  return table(['step', 'methods', 'setting', 'layers', 'options'], rows, 5, 3);
}

function quality({ dense, compressed }: Evaluation, names: string[]): Content[] {
  const { name, basis } = measureOf(compressed ?? dense);
  const rows = [dense, compressed].flatMap((measured, at) =>
    measured ? [[names[at], measureOf(measured).figure]] : [],
  );
  return [table(['model', name.toLowerCase()], rows, 2), note(`Over ${basis}.`)];
}

function otherDifferences({ model, layers, comparison }: Outcome): Markup | false {
  const shapes = new Map(model.tensors.map((tensor) => [tensor.name, formatShape(tensor)]));
  const rows = (comparison?.tensors ?? [])
    .filter(({ name, status }) => status !== 'same' && !layers.has(name))
    .map(({ name, status, other }) => [name, status, shapes.get(name) ?? '', other ? formatShape(other) : '']);
  return rows.length > 0 && section('Other differences', table(['tensor', 'status', 'shape in A', 'shape in B'], rows));
}

function layersTable(outcome: Outcome): Markup {
  const changed = new Map(outcome.comparison?.tensors.map((tensor) => [tensor.name, tensor.changed]));
  const mixed = errorTitleOf(outcome).includes(' or ');
  const rows = resultsInOrder(outcome).map(([tensor, layer]) => [
    shortName(tensor.name),
    formatShape(tensor, '×'),
    methodName(layer),
    formatPercent(layer.sparsity),
    `${formatValue(layer.error)}${mixed && layer.errorKind === 'weight' ? ' (weight)' : ''}`,
    layer.bitsPerWeight.toFixed(2),
    outcome.comparison ? formatInteger(changed.get(tensor.name) ?? 0) : layer.seconds.toFixed(3),
  ]);
  const last = outcome.comparison ? 'values changed' : 'seconds';
  return table(['layer', 'shape', 'result', 'sparsity', errorTitleOf(outcome), 'bits per weight', last], rows, 3);
}

function worstLayer({ layer, figures }: Findings['worst'][number]): Markup {
  const detail = tag(
    'span',
    { class: 'muted' },
    `${methodName(layer)} · ${layer.errorKind} error ${formatValue(layer.error)}`,
  );
  const caption = tag('figcaption', {}, tag('strong', {}, shortName(layer.name)), detail);
  return tag('figure', {}, caption, tag('div', { class: 'pair' }, ...figures.flatMap(bothSchemes)));
}

export function htmlOf(outcome: Outcome, { calibration, evaluation, worst, warnings }: Findings): string {
  const { title, model, comparison, steps, layers } = outcome;
  const names = comparison
    ? namesOf(model.path, comparison.other.path).map((name, at) => `${'AB'[at]}: ${name}`)
    : ['dense', 'compressed'];
  const facts = comparison
    ? [model, comparison.other].map((each, at) => `${names[at]} · ${factsOf(each)}`)
    : [factsOf(model)];
  const results = [
    section('Model map', tag('figure', {}, ...bothSchemes(mapFigure(outcome)))),
    section('Error per layer', tag('figure', {}, ...bothSchemes(chartFigure(outcome)))),
    section('Worst layers', ...worst.map(worstLayer)),
    section('Layers', layersTable(outcome)),
  ];
  const head = tag(
    'head',
    {},
    tag('meta', { charset: 'utf-8' }),
    tag('meta', { 'http-equiv': 'Content-Security-Policy', content: POLICY }),
    tag('meta', { name: 'viewport', content: 'width=device-width, initial-scale=1' }),
    tag('title', {}, `${title}: SparseLens report`),
    tag('style', {}, { source: STYLE }),
  );
  const body = tag(
    'body',
    {},
    tag('header', {}, tag('h1', {}, title), ...facts.map(note)),
    summary(outcome),
    steps.length > 0 && section('Steps', stepsTable(outcome)),
    [...layers.values()].some(({ statistics }) => statistics) && calibrationNote(calibration),
    evaluation && section('Measured quality', ...quality(evaluation, names)),
    warnings.length > 0 && section('Warnings', tag('ul', {}, ...warnings.map((text) => tag('li', {}, text)))),
    otherDifferences(outcome),
    ...(layers.size > 0 ? results : []),
    tag('footer', {}, note(DEFINITIONS), note(`Written by SparseLens ${version}.`)),
  );
  return `<!DOCTYPE html>\n${tag('html', { lang: 'en' }, head, body).source}\n`;
}
