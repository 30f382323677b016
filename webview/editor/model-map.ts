// Every layer as a cell: blocks across, projections down.

import { type MapRow, mapLayout, orderedLayers } from '../../src/protocol/drawing/model-layout';
import type { TensorSummary } from '../../src/protocol/reports';
import type { Checkpoint } from '../common/checkpoint';
import { Content, el, fill, setAttributes } from '../common/dom';
import { shortName } from '../common/format';
import type { LayerFigure } from './metric';

const STEPS = new Map([
  ['ArrowLeft', [0, -1]],
  ['ArrowRight', [0, 1]],
  ['ArrowUp', [-1, 0]],
  ['ArrowDown', [1, 0]],
]);

export class ModelMap {
  private readonly grid = new Content(
    el('div', { class: 'map-grid', role: 'listbox', tabindex: 0, 'aria-label': 'Model map' }),
  );
  private readonly legend = el('div', { class: 'legend muted', testid: 'map-legend' });
  readonly element = el('div', { class: 'model-map', testid: 'model-map' }, this.grid.element, this.legend);
  private readonly cells = new Map<string, HTMLElement>();
  private rows: MapRow[] = [];
  private selected?: string;
  /** What the cells were last coloured by. */
  private colours = '';

  constructor(private readonly select: (tensor: string) => void) {
    this.grid.element.addEventListener('keydown', (event) => this.press(event));
  }

  show(checkpoint: Checkpoint, metric: LayerFigure): void {
    const layers = orderedLayers(checkpoint);
    this.element.hidden = layers.length === 0;
    this.grid.update([checkpoint.edition, layers.map(({ name }) => name)], () => this.build(checkpoint, layers));
    setAttributes(this.element, { 'data-caption': metric.title });
    this.mark(checkpoint.selected?.name);
    const colours = JSON.stringify([metric.name, [...metric.values], metric.marked, metric.colourAt(0)]);
    if (colours !== this.colours) this.paint(metric);
    this.colours = colours;
  }

  private mark(selected?: string): void {
    this.cells.get(this.selected ?? '')?.setAttribute('aria-selected', 'false');
    this.selected = selected;
    const cell = this.cells.get(selected ?? '');
    cell?.setAttribute('aria-selected', 'true');
    setAttributes(this.grid.element, { 'aria-activedescendant': cell?.id });
  }

  private paint(metric: LayerFigure): void {
    for (const [name, cell] of this.cells) {
      const value = metric.values.get(name);
      setAttributes(cell, {
        title: `${shortName(name)}: ${metric.describe(name)}`,
        'data-value': value,
        'data-marked': metric.marked?.includes(name),
      });
      cell.style.background = value === undefined ? '' : metric.colour(value);
    }
    const ramp = el('span', { class: 'ramp' });
    ramp.style.background = `linear-gradient(to right, ${[0, 0.25, 0.5, 0.75, 1].map((at) => metric.colourAt(at))})`;
    const [low, high] = metric.range;
    this.legend.hidden = metric.values.size === 0 || low === high;
    fill(this.legend, metric.format(low), ramp, metric.format(high));
  }

  private build(checkpoint: Checkpoint, layers: TensorSummary[]): HTMLElement[] {
    const { blocks, width, rows, every } = mapLayout(layers);
    this.rows = rows;
    this.cells.clear();
    this.colours = '';
    this.grid.element.style.setProperty('--columns', String(width));
    const label = (text: string, kind: string): HTMLElement =>
      el('span', { class: `${kind} muted`, title: text, 'aria-hidden': 'true' }, text);
    const heading = blocks.map((block, index) => label(index % every === 0 ? String(block) : '', 'block'));
    return [
      ...(blocks.length > 0 ? [label('block', 'kind'), ...heading] : []),
      ...this.rows.flatMap((row) => [
        label(row.label, 'kind'),
        ...Array.from({ length: width }, (_, index) => this.cell(checkpoint, row.cells[index])),
      ]),
    ];
  }

  private cell(checkpoint: Checkpoint, layer?: TensorSummary): HTMLElement {
    if (!layer) return el('span');
    const { name } = layer;
    const attributes = { class: 'cell', role: 'option', id: `cell-${this.cells.size}`, testid: 'map-cell' };
    const cell = el('span', {
      ...attributes,
      'data-tensor': name,
      'data-status': checkpoint.compared.get(name)?.status,
      ...checkpoint.menuFor(name),
    });
    cell.addEventListener('click', () => this.select(name));
    this.cells.set(name, cell);
    return cell;
  }

  private press(event: KeyboardEvent): void {
    const step = STEPS.get(event.key);
    if (!step) return;
    event.preventDefault();
    const isSelected = (cell?: TensorSummary): boolean => cell !== undefined && cell.name === this.selected;
    const row = this.rows.findIndex(({ cells }) => cells.some(isSelected));
    const next =
      row < 0
        ? this.rows[0]?.cells.find(Boolean)
        : this.rows[row + step[0]]?.cells[this.rows[row].cells.findIndex(isSelected) + step[1]];
    if (next) this.select(next.name);
  }
}
