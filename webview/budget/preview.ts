// An allocation as bars and as the model map, with the selected layer's curve.
import { figureColour } from '../../src/protocol/drawing/colour-maps';
import { describeLevel, sparsityAt } from '../../src/protocol/levels';
import type { Allocation, BudgetBasis } from '../../src/protocol/plan';
import type { Checkpoint } from '../common/checkpoint';
import { type Child, el } from '../common/dom';
import { formatPercent, formatValue, shortName } from '../common/format';
import { post } from '../common/host';
import { Plot } from '../common/plot';
import { saveButton } from '../common/save-image';
import { theme } from '../common/theme';
import { CurvesView, curveOf } from '../editor/curves';
import { barsOf } from '../editor/layer-chart';
import type { LayerFigure } from '../editor/metric';
import { ModelMap } from '../editor/model-map';

const select = (tensor: string): void => post({ type: 'select', tensor });

function figureOf({ layers, bytes }: Allocation): LayerFigure {
  const inBits = bytes !== undefined;
  const values = new Map(
    layers.flatMap(({ name, level }) =>
      inBits && !level.bits ? [] : [[name, level.bits ?? sparsityAt(level)] as const],
    ),
  );
  // A pinned layer would leave the others few colours.
  const free = layers.flatMap(({ name, pinned }) => (pinned ? [] : (values.get(name) ?? [])));
  const [low, high] = free.length > 0 ? [Math.min(...free), Math.max(...free)] : [0, 0];
  const byName = new Map(layers.map((layer) => [layer.name, layer]));
  const colourAt = (position: number): string => figureColour(position, theme().dark);
  return {
    name: inBits ? 'Bits' : 'Sparsity',
    values,
    range: [low, high],
    ticks: inBits ? [0, 2, 4, 6, 8] : [0, 0.25, 0.5, 0.75, 1],
    marked: layers.filter(({ pinned }) => pinned).map(({ name }) => name),
    format: inBits ? formatValue : formatPercent,
    colourAt,
    colour: (value) => colourAt(high > low ? Math.min(1, Math.max(0, (value - low) / (high - low))) : 0.5),
    describe(tensor) {
      const layer = byName.get(tensor);
      return layer ? `${describeLevel(layer.level)}${layer.pinned ? ', pinned' : ''}` : 'left as it is';
    },
  };
}

function section(name: string, heading: Child[], body: HTMLElement, saves = true): HTMLElement {
  const element: HTMLElement = el(
    'section',
    { class: name.replace(' ', '-') },
    el('div', { class: 'section-heading' }, ...heading, saves && saveButton(name, () => element)),
    body,
  );
  return element;
}

export class Preview {
  private readonly title = el('h2');
  private readonly level = el('span', { class: 'muted', role: 'status', testid: 'budget-selected' });
  private readonly bars = new Plot('bar', 'budget-chart', 'A bar for each layer; the model map has the same figures');
  private readonly map = new ModelMap(select);
  private readonly curves = new CurvesView(select);
  private readonly curvesSection = section('planned curves', [el('h2', {}, 'Measured curves')], this.curves.element);
  readonly element: HTMLElement;

  constructor(pins: HTMLElement) {
    const hint = el('span', { class: 'muted' }, 'a dot marks a pin');
    this.element = el(
      'div',
      { class: 'budget-preview' },
      section('planned bars', [this.title, hint], this.bars.element),
      el(
        'div',
        {},
        section('planned map', [el('h2', {}, 'Model')], this.map.element),
        section('pinning', [el('h2', {}, 'Pin'), this.level], pins, false),
      ),
      this.curvesSection,
    );
  }

  show(checkpoint: Checkpoint, { allocate, curves }: BudgetBasis, allocation: Allocation): void {
    const { selected } = checkpoint;
    const figure = figureOf(allocation);
    this.title.textContent = `${figure.name} per layer`;
    const title = checkpoint.model.tensors.some(({ block }) => block !== undefined) ? 'block' : 'layer';
    this.bars.draw(() => {
      const bars = barsOf(checkpoint, figure, select);
      return { ...bars, x: { ...bars.x, title } };
    });
    this.map.show(checkpoint, figure);
    this.level.textContent = selected ? `${shortName(selected.name)}: ${figure.describe(selected.name)}` : '';
    const hasCurve = allocate === 'dp' && selected && curveOf(curves, selected.name);
    this.curvesSection.hidden = !hasCurve;
    if (hasCurve && curves) this.curves.show(checkpoint, curves, selected);
  }
}
