// The Dense vs Sparse panel's page.
import type { TensorSummary } from '../src/protocol/reports';
import { type Checkpoint, commandButton, followCheckpoint } from './common/checkpoint';
import { type Child, Content, el, mount, notice, setAttributes } from './common/dom';
import { layerFigures, methodName } from './common/figures';
import { formatShape, shortName } from './common/format';
import { onMessage } from './common/host';
import { Histograms } from './compare/histograms';
import { Heatmap } from './heatmap/heatmap';
import { LinkedZoom } from './heatmap/linked-zoom';
import { subjectOf } from './heatmap/subjects';

const pictures = (
  [
    ['dense', 'Dense'],
    ['compressed', 'Compressed'],
    ['change', 'Difference'],
  ] as const
).map(([field, title]) => {
  const heatmap = new Heatmap(`compare-${field}`, true);
  return { field, heatmap, card: el('figure', { class: 'card' }, el('figcaption', {}, title), heatmap.element) };
});
const zoom = new LinkedZoom(pictures.map(({ heatmap }) => heatmap));
const heading = new Content(el('div', { class: 'heading' }));
const offer = new Content(el('div', { class: 'empty' }));
const histograms = new Histograms();
const [dense, ...others] = pictures.map(({ card }) => card);
const page = el(
  'div',
  { class: 'compare', testid: 'compare' },
  heading.element,
  el('div', { class: 'pictures' }, dense, offer.element, ...others, histograms.element),
);

function showInstead(title: string, detail?: string): void {
  mount(el('div', { class: 'empty whole' }, notice(title, detail)));
}

function headingContent(checkpoint: Checkpoint, tensor: TensorSummary): Child[] {
  const layer = checkpoint.layers.get(tensor.name);
  return [
    el(
      'div',
      { class: 'line' },
      el('strong', { testid: 'layer-name', title: tensor.name }, el('bdi', {}, shortName(tensor.name))),
      layer
        ? el('span', { class: 'badge', testid: 'layer-method', title: methodName(layer) }, methodName(layer))
        : el('span', { class: 'muted' }, formatShape(tensor)),
    ),
    layer && el('dl', { class: 'figures' }, ...layerFigures(layer)),
  ];
}

function show(checkpoint?: Checkpoint): void {
  const tensor = checkpoint?.selected;
  if (!checkpoint || !tensor?.decodable) {
    if (tensor) showInstead('This tensor cannot be read', tensor.name);
    else showInstead('Nothing to compare', 'Open a checkpoint and select a layer.');
    return;
  }
  mount(page);
  const { name } = tensor;
  const layer = checkpoint.layers.get(name);
  setAttributes(page, { 'data-tensor': name, 'data-result': layer?.result, ...checkpoint.menuFor(name) });
  heading.update([checkpoint.edition, name, layer?.result, layer?.error], () => headingContent(checkpoint, tensor));
  offer.element.hidden = layer !== undefined;
  offer.update([name], () => [notice('Still dense', undefined, commandButton('Prune…', 'pruneLayer', name, true))]);
  for (const { field, heatmap, card } of pictures) {
    card.hidden = field !== 'dense' && !layer;
    if (!card.hidden) heatmap.show({ ...subjectOf(checkpoint, tensor, field), guides: [] });
  }
  zoom.link(name);
  histograms.show(checkpoint, name);
  if (pictures[0].heatmap.element.dataset.state === 'drawn') histograms.fetch();
}

pictures[0].heatmap.onDrawn = () => histograms.fetch();
document.body.classList.add('side-bar');
show();
onMessage('failure', ({ message }) => showInstead('This checkpoint cannot be opened', message));
followCheckpoint(show);
