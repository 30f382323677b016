// The selected layer before and after, side by side.
import type { TensorSummary } from '../../src/protocol/reports';
import { type Checkpoint, commandButton } from '../common/checkpoint';
import { type Child, Content, el, notice, setAttributes } from '../common/dom';
import { layerFigures, methodName } from '../common/figures';
import { capitalized, formatShape, shortName } from '../common/format';
import { Heatmap } from '../heatmap/heatmap';
import { LinkedZoom } from '../heatmap/linked-zoom';
import type { Subject } from '../heatmap/scene';
import { subjectOf } from '../heatmap/subjects';
import { explainDifference, statusBadge } from './differences';
import { Histograms } from './histograms';

const FIELDS = ['dense', 'compressed', 'change'] as const;

function headingContent(checkpoint: Checkpoint, tensor: TensorSummary): Child[] {
  const layer = checkpoint.layers.get(tensor.name);
  return [
    el(
      'div',
      { class: 'line' },
      el('strong', { testid: 'layer-name', title: tensor.name }, el('bdi', {}, shortName(tensor.name))),
      layer
        ? el('span', { class: 'badge', testid: 'layer-method', title: methodName(layer) }, methodName(layer))
        : (statusBadge(checkpoint, tensor.name) ?? el('span', { class: 'muted' }, formatShape(tensor))),
    ),
    layer && el('dl', { class: 'figures' }, ...layerFigures(layer)),
  ];
}

/** What the three pictures show, and under which captions. A reshaped tensor has two, each from its own checkpoint. */
function picturesOf(checkpoint: Checkpoint, tensor: TensorSummary): { caption: string; subject: Subject }[] {
  const { status, other } = checkpoint.compared.get(tensor.name) ?? {};
  const [before, after] = checkpoint.sides.map(capitalized);
  const dense = subjectOf(checkpoint, tensor, 'dense');
  if (checkpoint.layers.has(tensor.name)) {
    const captions = [before, after, 'Difference'];
    return FIELDS.map((field, at) => ({ caption: captions[at], subject: subjectOf(checkpoint, tensor, field) }));
  }
  if (status !== 'reshaped' || !other?.decodable)
    return [{ caption: status === 'added' ? after : before, subject: dense }];
  const source = { model: checkpoint.state.comparison?.other ?? '', tensor: other.name, field: 'dense' } as const;
  return [
    { caption: `${before}, ${formatShape(tensor)}`, subject: dense },
    { caption: `${after}, ${formatShape(other)}`, subject: { ...dense, source, readout: [{ label: after, source }] } },
  ];
}

export class LayerPair {
  private readonly cards = FIELDS.map((field) => {
    const [heatmap, caption] = [new Heatmap(`compare-${field}`, true), el('figcaption')];
    return { heatmap, caption, card: el('figure', { class: 'card' }, caption, heatmap.element) };
  });
  private readonly zoom = new LinkedZoom(this.cards.map(({ heatmap }) => heatmap));
  private readonly heading = new Content(el('div', { class: 'heading' }));
  private readonly offer = new Content(el('div', { class: 'empty' }));
  private readonly histograms = new Histograms();
  readonly element = el(
    'div',
    { class: 'layer-pair', role: 'tabpanel', 'aria-label': 'Layer' },
    this.heading.element,
    el(
      'div',
      { class: 'pictures' },
      this.cards[0].card,
      this.offer.element,
      ...this.cards.slice(1).map(({ card }) => card),
      this.histograms.element,
    ),
  );

  constructor() {
    this.cards[0].heatmap.onDrawn = () => this.histograms.fetch();
  }

  show(checkpoint: Checkpoint, tensor: TensorSummary): void {
    const { name } = tensor;
    const { edition, layers, state } = checkpoint;
    const layer = layers.get(name);
    const pictures = picturesOf(checkpoint, tensor);
    setAttributes(this.element, checkpoint.menuFor(name));
    this.heading.update([edition, name, layer?.result, layer?.error], () => headingContent(checkpoint, tensor));
    this.offer.element.hidden = pictures.length > 1;
    this.offer.update([edition, name], () => [
      state.comparison
        ? explainDifference(checkpoint, name)
        : notice('Still dense', undefined, commandButton('Prune…', 'pruneLayer', name, true)),
    ]);
    for (const [at, { heatmap, caption, card }] of this.cards.entries()) {
      card.hidden = at >= pictures.length;
      if (card.hidden) continue;
      caption.textContent = pictures[at].caption;
      heatmap.show({ ...pictures[at].subject, guides: [] });
    }
    this.zoom.link(name);
    this.histograms.show(checkpoint, name);
    if (this.cards[0].heatmap.element.dataset.state === 'drawn') this.histograms.fetch();
  }
}
