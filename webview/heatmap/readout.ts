// The values of one entry, beside the pointer.
import type { FieldRef, Position } from '../../src/protocol/views';
import { el, figure, fill, setAttributes } from '../common/dom';
import { formatInteger, formatValue } from '../common/format';
import { engine, Latest } from '../common/host';
import type { Subject } from './scene';

const OFFSET = 14;

function wording({ field }: FieldRef, value: number): string {
  if (field === 'mask') return value ? 'kept' : 'pruned';
  return field === 'codes' && value < 0 ? 'pruned' : formatValue(value, 4);
}

export class Readout {
  readonly element = el('div', { class: 'readout', testid: 'readout', role: 'status', hidden: true });
  private readonly requests = new Latest();
  private asked = '';
  private anchor = { x: 0, y: 0 };

  /** `x` and `y` are in the window. */
  show({ readout }: Subject, entry: Position, x: number, y: number): void {
    this.anchor = { x, y };
    this.place();
    const key = JSON.stringify([readout, entry]);
    if (key === this.asked) return;
    this.asked = key;
    this.requests.ask(
      () => engine.call('probe', { sources: readout.map(({ source }) => source), ...entry }),
      (values) => {
        const lines = readout.map(({ label, source }, k) =>
          figure(`readout-${source.field}`, label, wording(source, values[k]), values[k]),
        );
        const title = `row ${formatInteger(entry.row)}, column ${formatInteger(entry.col)}`;
        fill(this.element, el('strong', {}, title), el('dl', {}, ...lines));
        setAttributes(this.element, { hidden: false, 'data-row': entry.row, 'data-col': entry.col });
        this.place();
      },
      () => this.hide(),
    );
  }

  hide(): void {
    this.requests.cancel();
    this.asked = '';
    this.element.hidden = true;
  }

  private place(): void {
    const beside = (at: number, size: number, room: number): string =>
      `${Math.max(0, at + OFFSET + size <= room ? at + OFFSET : at - OFFSET - size)}px`;
    const { offsetWidth, offsetHeight, style } = this.element;
    style.left = beside(this.anchor.x, offsetWidth, document.documentElement.clientWidth);
    style.top = beside(this.anchor.y, offsetHeight, document.documentElement.clientHeight);
  }
}
