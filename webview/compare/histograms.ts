// The dense and the compressed weights' histograms, overlaid.
import type { ViewRequests } from '../../src/protocol/views';
import type { Checkpoint } from '../common/checkpoint';
import { el, fill, setAttributes } from '../common/dom';
import { formatInteger, formatPercent, formatValue } from '../common/format';
import { engine, Latest } from '../common/host';
import { type Drawing, lineSeries, Plot } from '../common/plot';
import { theme } from '../common/theme';

type Counted = ViewRequests['histograms']['result'];

function drawingOf({ limit, dense, compressed }: Counted, names: readonly string[]): Drawing {
  const middle = (bin: number): number => limit * ((2 * bin + 1) / dense.counts.length - 1);
  const mark = Number((0.65 * limit).toPrecision(1));
  const tallest = Math.max(1, ...dense.counts);
  const area = (counts: number[], colour: string, opacity: number): Drawing['series'][number] => ({
    ...lineSeries(
      counts.map((count, bin) => [middle(bin), count]),
      colour,
    ),
    stepped: 'middle',
    fill: 'origin',
    borderWidth: 1,
    backgroundColor: `color-mix(in srgb, ${colour} ${opacity}%, transparent)`,
  });
  return {
    series: [
      ...(compressed ? [area(compressed.counts, theme().accent, 50)] : []),
      area(dense.counts, theme().muted, 22),
    ],
    x: { min: -limit, max: limit, ticks: [-mark, 0, mark] },
    // Wrappers and low-rank parts turn pruned weights into a spike near zero, which would flatten all else.
    y: { hidden: true, min: 0, max: 1.02 * Math.min(2 * tallest, Math.max(tallest, ...(compressed?.counts ?? []))) },
    describe: (bin) => [
      `near ${formatValue(middle(bin), 2)}`,
      `${names[0]} ${formatInteger(dense.counts[bin])}`,
      ...(compressed ? [`${names[1]} ${formatInteger(compressed.counts[bin])}`] : []),
    ],
  };
}

export class Histograms {
  private readonly plot = new Plot('line', 'histograms', 'Histograms of the dense and the compressed weights');
  private readonly key = el('div', { class: 'key muted' });
  private readonly requests = new Latest();
  readonly element = el(
    'figure',
    { class: 'card histograms', testid: 'histogram-card' },
    el('figcaption', {}, 'Non-zero weights'),
    this.plot.element,
    this.key,
  );
  private asked = '';
  private waiting?: () => void;

  /** Sends the request that `show` prepared. It reads the whole layer, so the pictures should come first. */
  fetch(): void {
    this.waiting?.();
    this.waiting = undefined;
  }

  show(checkpoint: Checkpoint, tensor: string): void {
    const layer = { ...checkpoint.layerRef(tensor), statistics: undefined };
    const key = JSON.stringify([checkpoint.edition, layer]);
    if (key === this.asked) return;
    this.asked = key;
    const { rows = 1, cols = 1 } = checkpoint.tensors.get(tensor) ?? {};
    const names = checkpoint.sides.slice(checkpoint.compared.get(tensor)?.status === 'added' ? 1 : 0);
    const entry = (side: 'dense' | 'compressed', zeros: number): HTMLElement => {
      const name = names[side === 'dense' ? 0 : 1];
      const share = zeros / (rows * cols);
      const attributes = { class: side, testid: `zeros-${side}`, 'data-value': share };
      return el('span', attributes, share >= 0.0005 ? `${name}, ${formatPercent(share)} zero` : name);
    };
    const settle = (state: string, ...content: (HTMLElement | string)[]): void => {
      setAttributes(this.element, { 'data-state': state });
      fill(this.key, ...content);
    };
    setAttributes(this.element, { 'data-state': 'loading' });
    this.requests.cancel();
    this.waiting = () =>
      this.requests.ask(
        () => engine.call('histograms', { layer }),
        (counted) => {
          const { dense, compressed } = counted;
          settle('drawn', entry('dense', dense.zeros), ...(compressed ? [entry('compressed', compressed.zeros)] : []));
          this.plot.draw(() => drawingOf(counted, names));
        },
        (message) => settle('failed', message),
      );
  }
}
