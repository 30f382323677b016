// The list of tensors. Only the rows in view exist, so that thousands cost nothing.
import type { TensorSummary } from '../../src/protocol/reports';
import type { Checkpoint } from '../common/checkpoint';
import { Content, el, fill, setAttributes } from '../common/dom';
import { formatInteger, formatShape, shortName } from '../common/format';
import { textField } from '../common/toolkit';
import { METRIC_NAMES, type Metric } from './metric';

const ROW_HEIGHT = 22;
const SPARE_ROWS = 6;
/** Left out of a row, which has little room. */
const BLOCK_PREFIX = /^(layers|blocks)\.(?=\d+\.)/;
const byName = new Intl.Collator('en', { numeric: true }).compare;

type Column = 'name' | 'size' | 'metric';

export class TensorTable {
  private readonly count = el('span', { class: 'muted', testid: 'tensor-count' });
  private readonly headings = new Content(el('div', { class: 'row headings', role: 'row' }));
  private readonly rows = el('div', { class: 'rows', role: 'rowgroup' });
  private readonly scroller = el('div', { class: 'scroller', tabindex: -1 }, this.rows);
  private readonly grid = el(
    'div',
    { class: 'grid', role: 'grid', tabindex: 0, 'aria-label': 'Tensors' },
    this.headings.element,
    this.scroller,
  );
  readonly element = el(
    'section',
    { class: 'tensor-table', testid: 'tensor-table' },
    el('div', { class: 'section-heading' }, el('h2', {}, 'Tensors'), this.count),
    textField('Filter tensors', 'tensor-filter', (text) => this.filter(text)),
    this.grid,
  );
  private words: string[] = [];
  private order: Column = 'name';
  private named: TensorSummary[] = [];
  private listed: TensorSummary[] = [];
  /** The rows that exist. They are kept between paints, since a click needs its target to outlive the press. */
  private painted = new Map<TensorSummary, HTMLElement>();
  private shown?: { checkpoint: Checkpoint; metric: Metric };

  constructor(private readonly select: (tensor: string) => void) {
    this.scroller.addEventListener('scroll', () => this.paint());
    new ResizeObserver(() => this.paint()).observe(this.scroller);
    this.grid.addEventListener('keydown', (event) => this.press(event));
  }

  show(checkpoint: Checkpoint, metric: Metric): void {
    const moved = checkpoint.selected?.name !== this.shown?.checkpoint.selected?.name;
    if (checkpoint.model !== this.shown?.checkpoint.model) {
      this.named = checkpoint.model.tensors.toSorted((a, b) => byName(a.name, b.name));
    }
    this.shown = { checkpoint, metric };
    this.list();
    if (moved) this.reveal();
  }

  private filter(text: string): void {
    this.words = text.toLowerCase().split(/\s+/).filter(Boolean);
    this.scroller.scrollTop = 0;
    this.list();
    if (this.words.length === 0) this.reveal();
  }

  private list(): void {
    if (!this.shown) return;
    const { metric, checkpoint } = this.shown;
    const measure = ({ name, rows, cols }: TensorSummary): number =>
      this.order === 'size' ? rows * cols : (metric.values.get(name) ?? -1);
    this.listed = this.named
      .filter(({ name, dtype }) =>
        this.words.every((word) =>
          `${name} ${dtype} ${checkpoint.compared.get(name)?.status ?? ''}`.toLowerCase().includes(word),
        ),
      )
      .sort((a, b) => (this.order === 'name' ? 0 : measure(b) - measure(a)));
    const total = formatInteger(this.named.length);
    this.count.textContent = this.words.length > 0 ? `${formatInteger(this.listed.length)} of ${total}` : total;
    this.headings.update([this.order, metric.name], () => [
      this.heading('name', 'Name'),
      this.heading('size', 'Shape'),
      this.heading('metric', METRIC_NAMES[metric.name]),
    ]);
    this.grid.classList.toggle('unmeasured', metric.values.size === 0);
    this.rows.style.height = `${this.listed.length * ROW_HEIGHT}px`;
    setAttributes(this.grid, { 'aria-rowcount': this.listed.length + 1 });
    this.paint();
  }

  private heading(column: Column, label: string): HTMLElement {
    const sort = column === this.order && (column === 'name' ? 'ascending' : 'descending');
    const control = el('button', { testid: `sort-${column}`, title: `Sort by ${label.toLowerCase()}` }, label);
    control.addEventListener('click', () => {
      this.order = column;
      this.list();
      this.grid.focus();
    });
    return el('span', { role: 'columnheader', 'aria-sort': sort }, control);
  }

  private paint(): void {
    if (!this.shown) return;
    const { checkpoint, metric } = this.shown;
    const first = Math.max(0, Math.floor(this.scroller.scrollTop / ROW_HEIGHT) - SPARE_ROWS);
    const inView = this.listed.slice(
      first,
      first + Math.ceil(this.scroller.clientHeight / ROW_HEIGHT) + 2 * SPARE_ROWS,
    );
    this.painted = new Map(inView.map((tensor) => [tensor, this.painted.get(tensor) ?? this.row(checkpoint, tensor)]));
    const { selected } = checkpoint;
    for (const [offset, [tensor, row]] of [...this.painted].entries()) {
      const value = metric.values.get(tensor.name);
      const index = first + offset;
      setAttributes(row, {
        id: `row-${index}`,
        'aria-rowindex': index + 2,
        'aria-selected': String(tensor === selected),
        'data-compressed': checkpoint.layers.has(tensor.name),
        'data-value': value,
      });
      row.style.top = `${index * ROW_HEIGHT}px`;
      row.style.setProperty('--swatch', value === undefined ? 'transparent' : metric.colour(value));
      fill(row.children[2], value !== undefined && metric.format(value));
    }
    const rows = [...this.painted.values()];
    if (rows.length === 0) fill(this.rows, el('p', { class: 'muted' }, 'No tensor matches.'));
    else if (rows.length !== this.rows.children.length || rows.some((row, k) => row !== this.rows.children[k])) {
      fill(this.rows, ...rows);
    }
    setAttributes(this.grid, { 'aria-activedescendant': selected && this.painted.get(selected)?.id });
  }

  private row(checkpoint: Checkpoint, tensor: TensorSummary): HTMLElement {
    const { name, dtype, compressible, decodable } = tensor;
    const status = checkpoint.compared.get(name)?.status;
    const unpaired = status !== 'same' && status !== 'changed' && status;
    const row = el(
      'div',
      {
        class: `row${compressible ? '' : ' minor'}${decodable ? '' : ' unread'}`,
        role: 'row',
        title: `${name}\n${formatShape(tensor)}, ${dtype}`,
        testid: 'tensor-row',
        'data-tensor': name,
        'data-status': status,
        ...checkpoint.menuFor(name),
      },
      el('span', { role: 'gridcell', class: 'name' }, el('bdi', {}, shortName(name).replace(BLOCK_PREFIX, ''))),
      el(
        'span',
        { role: 'gridcell', class: 'shape' },
        unpaired || (decodable ? formatShape(tensor, '×') : 'unreadable'),
      ),
      el('span', { role: 'gridcell', class: 'value' }),
    );
    row.addEventListener('click', () => this.select(name));
    return row;
  }

  private get selectedIndex(): number {
    const selected = this.shown?.checkpoint.selected;
    return selected ? this.listed.indexOf(selected) : -1;
  }

  private reveal(): void {
    const top = this.selectedIndex * ROW_HEIGHT;
    const { scrollTop, clientHeight } = this.scroller;
    if (top < 0) return;
    this.scroller.scrollTop = Math.min(top, Math.max(scrollTop, top + ROW_HEIGHT - clientHeight));
    this.paint();
  }

  private press(event: KeyboardEvent): void {
    const page = Math.floor(this.scroller.clientHeight / ROW_HEIGHT);
    const steps = { ArrowUp: -1, ArrowDown: 1, PageUp: -page, PageDown: page, Home: -Infinity, End: Infinity };
    const step = new Map(Object.entries(steps)).get(event.key);
    if (step === undefined || this.listed.length === 0) return;
    event.preventDefault();
    this.select(this.listed[Math.min(this.listed.length - 1, Math.max(0, this.selectedIndex + step))].name);
  }
}
