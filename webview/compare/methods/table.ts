// A row for each method and setting: its tick, its figures once it has run, and the button that applies it.
import type { MethodsState, Trial } from '../../../src/protocol/compare';
import { type Child, el } from '../../common/dom';
import { formatDuration, formatPercent, formatValue } from '../../common/format';
import { post } from '../../common/host';

export interface Ticks {
  has(trial: Trial): boolean;
  set(trials: Trial[], on: boolean): void;
}

export function formatSeconds(seconds: number): string {
  if (seconds >= 90) return formatDuration(seconds);
  return seconds < 1 ? `${formatValue(1000 * seconds, 2)} ms` : `${formatValue(seconds, 2)} s`;
}

function tick(id: string, label: string, trials: Trial[], ticks: Ticks): HTMLElement {
  const box = el('input', { type: 'checkbox', id, 'aria-label': label, checked: trials.every(ticks.has) });
  box.indeterminate = !box.checked && trials.some(ticks.has);
  box.addEventListener('change', () => ticks.set(trials, box.checked));
  return box;
}

function resultCells(trial: Trial, { running, listed, applied }: MethodsState, ticks: Ticks, best: boolean): Child[] {
  const { id, title, setting, state, failure, estimatedSeconds } = trial;
  const number = (name: string, value: number, text: string): HTMLElement =>
    el('td', { class: 'number', testid: `trial-${name}`, 'data-value': value }, text);
  if (!state) {
    const status = running && ticks.has(trial) ? (listed?.running === id ? 'solving…' : 'waiting') : '';
    const estimate = estimatedSeconds < 1 ? 'under 1 s' : `about ${formatDuration(estimatedSeconds)}`;
    return [
      el('td', { colspan: 4, class: failure ? 'flaw' : 'muted' }, failure ?? status),
      el('td', { class: 'number muted' }, estimate),
      el('td'),
    ];
  }
  const attributes = {
    id: `apply ${id}`,
    class: 'apply',
    'aria-label': `Apply ${title} ${setting}`,
    testid: 'trial-apply',
  };
  const apply = el(
    'button',
    { ...attributes, 'aria-disabled': id === applied && 'true' },
    id === applied ? '✓ Applied' : 'Apply',
  );
  if (id !== applied) apply.addEventListener('click', () => post({ type: 'applyTrial', id }));
  return [
    el('td', { class: 'muted' }, state.structure),
    el(
      'td',
      { class: 'number', testid: 'trial-error', 'data-value': state.error },
      best && el('span', { class: 'badge', title: 'The lowest error at this setting' }, 'best'),
      formatValue(state.error),
    ),
    number('bits', state.bitsPerWeight, state.bitsPerWeight.toFixed(2)),
    number('sparsity', state.sparsity, formatPercent(state.sparsity)),
    number('seconds', state.seconds, formatSeconds(state.seconds)),
    el('td', { class: 'number' }, apply),
  ];
}

/** Setting by setting; the lowest error first, and then those that have not run. */
export function ranked(trials: readonly Trial[]): Trial[] {
  const settings = [...new Set(trials.map(({ setting }) => setting))];
  const errorOf = ({ state }: Trial): number => state?.error ?? Number.MAX_VALUE;
  return trials.toSorted(
    (a, b) => settings.indexOf(a.setting) - settings.indexOf(b.setting) || errorOf(a) - errorOf(b),
  );
}

export function trialsTable(trials: Trial[], state: MethodsState, ticks: Ticks, errorTitle: string): HTMLElement {
  const rows = trials.map((trial, index) => {
    const { id, title, setting } = trial;
    const leads = trials[index - 1]?.setting !== setting;
    const best = leads && trials[index + 1]?.setting === setting && trials[index + 1].state !== undefined;
    return el(
      'tr',
      { testid: 'trial', 'data-id': id, 'data-leads': leads, 'data-best': best, 'data-applied': id === state.applied },
      el('th', { scope: 'row' }, el('label', {}, tick(`tick ${id}`, `${title} ${setting}`, [trial], ticks), title)),
      el('td', {}, setting),
      ...resultCells(trial, state, ticks, best),
    );
  });
  const header = el(
    'tr',
    {},
    el('th', {}, el('label', {}, tick('tick all', 'All methods', trials, ticks), 'method')),
    ...['setting', 'result'].map((title) => el('th', {}, title)),
    ...[errorTitle, 'bits per weight', 'sparsity', 'time', 'step'].map((title) => el('th', { class: 'number' }, title)),
  );
  return el('table', { 'aria-label': 'Methods' }, el('thead', {}, header), el('tbody', {}, ...rows));
}
