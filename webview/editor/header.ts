import { measureOf } from '../../src/protocol/format';
import type { Evaluation } from '../../src/protocol/reports';
import { type Checkpoint, commandButton } from '../common/checkpoint';
import { type Child, Content, el, figure } from '../common/dom';
import { formatBytes, formatCount, formatPercent, plural, titleOf } from '../common/format';
import { post } from '../common/host';
import { comparisonHeader } from '../compare/differences';

const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);

function qualityFigure({ dense, compressed }: Evaluation): HTMLElement {
  const { name, figure: text, basis } = measureOf(compressed ?? dense);
  const beside = !compressed ? ' dense' : 'distance' in dense ? '' : ` · dense ${measureOf(dense).figure}`;
  const element = figure('quality', `${name.toLowerCase()}, ${basis}`, text);
  element.lastElementChild?.append(el('span', { class: 'muted' }, beside));
  return element;
}

function calibrationFigure({ model, state }: Checkpoint): HTMLElement {
  const title = `${state.calibration}\n${model.cannotRun ?? 'Choose the calibration data'}`;
  const link = el('button', { class: 'link', title, testid: 'command-chooseCalibration' }, state.calibration);
  link.addEventListener('click', () => post({ type: 'command', command: 'chooseCalibration' }));
  const element = figure('calibration', 'calibration', '');
  element.lastElementChild?.append(link);
  return element;
}

function headerContent(checkpoint: Checkpoint): Child[] {
  const { model, state, tensors } = checkpoint;
  if (state.comparison) return comparisonHeader(checkpoint, calibrationFigure(checkpoint));
  const sizeOf = (name: string): number => (tensors.get(name)?.rows ?? 0) * (tensors.get(name)?.cols ?? 0);
  const weights = sum(model.tensors.map(({ name }) => sizeOf(name)));
  const layers = model.tensors.filter(({ name, compressible }) => compressible || checkpoint.layers.has(name));
  const removed = sum(state.layers.map(({ name, sparsity }) => sparsity * sizeOf(name)));
  const sparsity = removed / (sum(layers.map(({ name }) => sizeOf(name))) || 1);
  const facts = [
    model.architecture,
    `${formatCount(weights)} weights`,
    `${formatBytes(sum(model.tensors.map(({ bytes }) => bytes)))} ${model.format}`,
  ];
  const progress = `${state.layers.length} of ${layers.length}${removed > 0 ? ` · ${formatPercent(sparsity)} sparse` : ''}`;
  return [
    el(
      'div',
      { class: 'title' },
      el('h1', { title: model.path, testid: 'model-name' }, titleOf(model.path)),
      el('span', { class: 'muted', testid: 'model-facts' }, facts.filter(Boolean).join(' · ')),
    ),
    el(
      'dl',
      { class: 'figures' },
      calibrationFigure(checkpoint),
      figure('compressed-layers', 'layers compressed', progress, state.layers.length),
      state.evaluation && qualityFigure(state.evaluation),
    ),
    el(
      'div',
      { class: 'actions' },
      !model.cannotRun && commandButton('Evaluate', 'evaluate'),
      commandButton('Budget', 'planBudget'),
      commandButton('Compress…', 'compressModel', undefined, true),
      commandButton('Export…', 'export'),
      state.layers.length > 0 && commandButton('Report…', 'exportReport'),
    ),
  ];
}

function problemsContent(problems: string[]): Child[] {
  if (problems.length === 0) return [];
  return [
    el(
      'details',
      { class: 'problems', testid: 'problems', open: problems.length <= 2 },
      el('summary', {}, `${plural(problems.length, 'problem')} in this checkpoint`),
      el('ul', {}, ...problems.map((problem) => el('li', {}, problem))),
    ),
  ];
}

export class Header {
  private readonly bar = new Content(el('header', { class: 'header' }));
  private readonly problems = new Content(el('div'));
  readonly element = el('div', {}, this.bar.element, this.problems.element);

  show(checkpoint: Checkpoint): void {
    const { edition, state, model } = checkpoint;
    const results = state.layers.map(({ result }) => result);
    this.bar.update([edition, state.calibration, state.evaluation, results], () => headerContent(checkpoint));
    this.problems.update([edition], () => problemsContent(model.problems));
  }
}
