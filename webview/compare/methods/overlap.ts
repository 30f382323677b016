// The matrix of how far each two masks agree.
import type { Trial, Trials } from '../../../src/protocol/compare';
import { colourMapFor } from '../../../src/protocol/drawing/colour-maps';
import { type Child, el, notice } from '../../common/dom';
import { formatPercent } from '../../common/format';
import { theme } from '../../common/theme';

/** `trials` are those to show, in order. */
export function overlapMatrix(trials: readonly Trial[], { ids, shares }: Trials['overlap']): Child[] {
  const masked = trials.filter(({ id }) => ids.includes(id));
  if (masked.length < 2) return [notice('No two masks yet', 'Compare two methods that prune.')];
  const shareOf = (a: Trial, b: Trial): number => shares[ids.indexOf(a.id)][ids.indexOf(b.id)];
  const oneSetting = masked.every(({ setting }) => setting === masked[0].setting);
  const nameOf = ({ title, setting }: Trial): string => (oneSetting ? title : `${title} ${setting}`);
  const lowest = Math.min(0.95, ...masked.flatMap((a) => masked.map((b) => shareOf(a, b))));
  const colours = colourMapFor('mask', theme().dark);
  const cell = (a: Trial, b: Trial): HTMLElement => {
    if (a === b) return el('td', { class: 'own' });
    const share = shareOf(a, b);
    const position = 0.1 + (0.9 * (share - lowest)) / (1 - lowest);
    const title = `${nameOf(a)} and ${nameOf(b)}: ${formatPercent(share)}`;
    const attributes = { title, testid: 'overlap', 'data-row': a.id, 'data-col': b.id, 'data-value': share };
    // 100 is kept for masks that agree in full.
    const element = el('td', attributes, String(share < 1 ? Math.min(99, Math.round(100 * share)) : 100));
    Object.assign(element.style, { background: colours.css(position), color: colours.ink(position) });
    return element;
  };
  const number = (index: number): string => String(index + 1);
  return [
    el(
      'table',
      { class: 'overlap', 'aria-label': 'Overlap of masks' },
      el(
        'tr',
        {},
        el('td'),
        ...masked.map((trial, index) => el('th', { scope: 'col', title: nameOf(trial) }, number(index))),
      ),
      ...masked.map((a, index) =>
        el(
          'tr',
          {},
          el('th', { scope: 'row' }, nameOf(a), el('span', { class: 'muted' }, number(index))),
          ...masked.map((b) => cell(a, b)),
        ),
      ),
    ),
  ];
}
