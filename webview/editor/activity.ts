// The strip that shows work in progress.
import type { Activity } from '../../src/protocol/webview';
import { commandButton } from '../common/checkpoint';
import { el, setAttributes } from '../common/dom';
import { formatValue } from '../common/format';
import { lineSeries, Plot } from '../common/plot';
import { theme } from '../common/theme';

export class ActivityStrip {
  private readonly title = el('strong', { testid: 'activity-title' });
  private readonly message = el('span', { class: 'muted', testid: 'activity-message' });
  private readonly done = el('div');
  private readonly bar = el('div', { class: 'progress', role: 'progressbar', 'aria-label': 'Progress' }, this.done);
  private readonly curve = new Plot('line', 'activity-curve', 'Loss by iteration');
  private readonly loss = el('span', { class: 'loss' });
  private readonly stop = commandButton('Stop early', 'stopEarly');
  readonly element = el(
    'section',
    { class: 'activity', testid: 'activity', 'aria-label': 'Work in progress', hidden: true },
    el('div', { class: 'status' }, el('div', { class: 'line' }, this.title, this.message), this.bar),
    this.curve.element,
    this.loss,
    el('div', { class: 'actions' }, this.stop, commandButton('Cancel', 'cancel')),
  );

  constructor() {
    this.stop.title = 'Keep the best result so far';
  }

  show(activity: Activity | null): void {
    this.element.hidden = !activity;
    if (!activity) return;
    const { title, message, fraction, curve, canStopEarly } = activity;
    this.title.textContent = title;
    this.message.textContent = message;
    this.done.style.width = `${100 * fraction}%`;
    setAttributes(this.bar, { 'aria-valuenow': Math.round(100 * fraction) });
    this.stop.hidden = !canStopEarly;
    const last = curve.at(-1);
    this.curve.element.hidden = this.loss.hidden = !last;
    if (!last) return;
    this.loss.textContent = `loss ${formatValue(last[1], 4)}`;
    const x = { hidden: true, min: curve[0][0], max: last[0] };
    this.curve.draw(() => ({ series: [lineSeries(curve, theme().accent)], x, y: { hidden: true } }));
  }
}
