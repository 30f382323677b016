// The custom editor's page.
import { Checkpoint, followCheckpoint } from './common/checkpoint';
import { el, mount, notice } from './common/dom';
import { onMessage, post, remembered } from './common/host';
import { saveButton } from './common/save-image';
import { onThemeChange } from './common/theme';
import { spinner } from './common/toolkit';
import { ActivityStrip } from './editor/activity';
import { ChoiceBar } from './editor/choice-bar';
import { Header } from './editor/header';
import { LayerChart } from './editor/layer-chart';
import { LayerView } from './editor/layer-view';
import { METRIC_NAMES, Metric, type MetricName } from './editor/metric';
import { ModelMap } from './editor/model-map';
import { TensorTable } from './editor/tensor-table';

const choices = remembered<{ metric?: MetricName }>({});
const unconfirmed: string[] = [];
let current: Checkpoint | undefined;

const header = new Header();
const activity = new ActivityStrip();
const map = new ModelMap(select);
const table = new TensorTable(select);
const layer = new LayerView(select);
const chart = new LayerChart(select);
const metrics = new ChoiceBar('metric', 'Figure per layer', METRIC_NAMES, (name) => {
  choices.metric = name;
  show(current);
});
const side = el(
  'aside',
  { class: 'side' },
  el(
    'div',
    { class: 'section-heading' },
    el('h2', {}, 'Model'),
    saveButton('model map', () => map.element),
    metrics.element,
  ),
  map.element,
  table.element,
);
const page = el(
  'div',
  { class: 'editor', testid: 'editor' },
  header.element,
  activity.element,
  el('main', {}, side, layer.element, chart.element),
);

function selecting({ model, state, edition }: Checkpoint, selected = state.selected): Checkpoint {
  return new Checkpoint(model, { ...state, selected }, edition);
}

/** Shows it at once, without waiting for the extension to say the same. */
function select(tensor: string): void {
  if (!current || tensor === current.state.selected) return;
  unconfirmed.push(tensor);
  post({ type: 'select', tensor });
  show(selecting(current, tensor));
}

/** While an arrow key is held, the extension confirms selections that are already past. */
function receive(checkpoint?: Checkpoint): void {
  if (!checkpoint) return;
  unconfirmed.splice(0, unconfirmed.indexOf(checkpoint.state.selected ?? '') + 1 || unconfirmed.length);
  show(selecting(checkpoint, unconfirmed.at(-1)));
}

function showInstead(content: HTMLElement): void {
  current = undefined;
  mount(el('div', { class: 'empty whole' }, content));
}

function show(checkpoint?: Checkpoint): void {
  if (!checkpoint) return;
  const { state, model } = checkpoint;
  if (model.tensors.length === 0) {
    showInstead(notice('This checkpoint holds no tensors', model.problems.join(' ')));
    return;
  }
  current = checkpoint;
  mount(page);
  const isEmpty = (name: MetricName): boolean => new Metric(name, checkpoint).values.size === 0;
  const metric = new Metric(
    choices.metric ?? (state.sensitivity && isEmpty('error') ? 'sensitivity' : 'error'),
    checkpoint,
  );
  metrics.show(metric.name, isEmpty);
  for (const part of [header, map, chart, table, layer]) part.show(checkpoint, metric);
}

showInstead(spinner());
onMessage('activity', (message) => activity.show(message.activity));
onMessage('failure', ({ message }) => showInstead(notice('This checkpoint cannot be opened', message)));
onThemeChange(() => show(current));
followCheckpoint(receive);
