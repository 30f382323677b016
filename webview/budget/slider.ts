import type { BudgetChoices } from '../../src/protocol/plan';
import { el, setAttributes } from '../common/dom';
import { formatBytes, formatPercent } from '../common/format';

type Kind = BudgetChoices['kind'];

/** A sparsity moves in whole percents, and a size in hundredths of its range. */
const LAST = { sparsity: 95, size: 100 };

export class Slider {
  /** Where the user has put it for each kind. */
  readonly wished = { sparsity: 50, size: 33 };
  /** The least and the most that a size can be. */
  sizes: [number, number] = [0, 0];
  private kind: Kind = 'sparsity';
  private readonly input = el('input', { type: 'range', min: 0, testid: 'budget-slider' });
  private readonly readout = el('output', { testid: 'budget-asked' });
  private readonly ends = [0, 1].map(() => el('span', { class: 'muted', 'aria-hidden': 'true' }));
  readonly element = el('div', { class: 'budget-slider' }, this.readout, this.ends[0], this.input, this.ends[1]);

  constructor(moved: () => void) {
    this.input.addEventListener('input', () => {
      this.wished[this.kind] = this.input.valueAsNumber;
      moved();
    });
  }

  /** A size is rounded up to the three digits that are shown. */
  budgetOf(kind: Kind, position = this.wished[kind]): number {
    if (kind === 'sparsity') return position / 100;
    const [least, most] = this.sizes;
    const size = least + ((most - least) * position) / LAST.size;
    const unit = 10 ** Math.max(0, Math.floor(Math.log10(size || 1)) - 2);
    return Math.ceil(size / unit) * unit;
  }

  show(kind: Kind, measured: boolean): void {
    this.kind = kind;
    const known = kind === 'sparsity' || (measured && this.sizes[1] > 0);
    const text = (position?: number): string =>
      known ? (kind === 'size' ? formatBytes : formatPercent)(this.budgetOf(kind, position)) : '–';
    const label = `The model's ${kind}`;
    setAttributes(this.input, { max: LAST[kind], disabled: !known, 'aria-label': label, 'aria-valuetext': text() });
    this.input.valueAsNumber = this.wished[kind];
    setAttributes(this.readout, { 'data-value': this.budgetOf(kind) });
    this.readout.textContent = text();
    this.ends[0].textContent = text(0);
    this.ends[1].textContent = text(LAST[kind]);
  }
}
