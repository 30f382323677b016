// The Compare Methods page.
import type { MethodsState, Trial } from '../src/protocol/compare';
import { Content, el, fill, keepingFocus, mount, notice, setAttributes } from './common/dom';
import { errorName } from './common/figures';
import { formatDuration, formatShape } from './common/format';
import { onMessage, post } from './common/host';
import { Plot } from './common/plot';
import { saveButton } from './common/save-image';
import { onThemeChange } from './common/theme';
import { button, spinner } from './common/toolkit';
import { overlapMatrix } from './compare/methods/overlap';
import { type Solved, scatterOf } from './compare/methods/scatter';
import { SettingsBar } from './compare/methods/settings';
import { ranked, type Ticks, trialsTable } from './compare/methods/table';

/** A method that is expected to take longer is not ticked at first. */
const SLOW_SECONDS = 20;

let current: MethodsState | undefined;
const ticked = new Map<string, boolean>();
const ticks: Ticks = {
  has: ({ id, state, estimatedSeconds }) => ticked.get(id) ?? (state !== undefined || estimatedSeconds <= SLOW_SECONDS),
  set(trials, on) {
    for (const { id } of trials) ticked.set(id, on);
    show(current);
  },
};

function card(name: string, title: string, detail: string, body: HTMLElement): HTMLElement {
  const caption = el('figcaption', {}, el('strong', {}, title), el('span', { class: 'muted' }, detail));
  const figure = el('figure', { class: 'card', testid: name.replaceAll(' ', '-') }, caption, body);
  figure.append(saveButton(name, () => figure));
  return figure;
}

const waiting = (): Trial[] => current?.listed?.trials.filter((trial) => !trial.state && ticks.has(trial)) ?? [];
const heading = new Content(el('div', { class: 'title' }));
const cost = el('span', { class: 'muted', role: 'status', testid: 'methods-cost' });
const start = button('Compare', { testid: 'methods-run' }, () =>
  post(current?.running ? { type: 'stop' } : { type: 'runTrials', ids: waiting().map(({ id }) => id) }),
);
const settings = new SettingsBar();
const message = new Content(el('div', { class: 'empty' }));
const table = el('div', { class: 'trials' });
const refused = new Content(el('div', { class: 'refused muted' }));
const plots = {
  bitsPerWeight: new Plot('line', 'error-by-bits', 'Error against bits per weight; the table lists the same figures'),
  seconds: new Plot('line', 'error-by-time', 'Error against time; the table lists the same figures'),
};
const overlap = el('div', { class: 'matrix' });
const figures = el(
  'div',
  { class: 'trial-figures' },
  card('bits chart', 'Error against bits', 'lower left is better', plots.bitsPerWeight.element),
  card('time chart', 'Error against time', 'without calibration', plots.seconds.element),
  card('mask overlap', 'Overlap of masks', '% of kept weights in common', overlap),
);
const page = el(
  'div',
  { class: 'methods', testid: 'methods' },
  el('header', { class: 'header' }, heading.element, cost, start),
  settings.element,
  message.element,
  table,
  refused.element,
  figures,
);

function noticeFor({ failure, listed, settings: chosen }: MethodsState): HTMLElement | undefined {
  if (failure) return notice('The methods cannot be compared', failure);
  if (!listed) return spinner();
  if (listed.trials.length > 0) return undefined;
  return chosen.length === 0
    ? notice('Choose a setting', 'Several at once make a curve for each method.')
    : notice('No method can run here', 'Try another setting.');
}

function showControls(state: MethodsState): void {
  const { tensor, running, listed } = state;
  const pending = waiting();
  const seconds = pending.reduce((sum, { estimatedSeconds }) => sum + estimatedSeconds, 0);
  heading.update([tensor], () => [
    el('h1', { title: tensor.name }, tensor.name),
    el('span', { class: 'muted' }, `Compare Methods · ${formatShape(tensor)} · ${tensor.dtype}`),
  ]);
  cost.textContent = pending.length > 0 ? `${pending.length} to run, about ${formatDuration(seconds)}` : '';
  start.textContent = running ? 'Stop' : 'Compare';
  setAttributes(start, { appearance: running ? 'secondary' : 'primary', disabled: !running && pending.length === 0 });
  settings.show(state);
  const said = noticeFor(state);
  message.element.hidden = !said;
  message.update([said?.textContent], () => [said]);
  const reasons = listed?.refused ?? [];
  refused.update(reasons, () => [
    reasons.length > 0 &&
      el(
        'details',
        { testid: 'refused', open: listed?.trials.length === 0 },
        el('summary', {}, `${reasons.length} cannot run here`),
        el('ul', {}, ...reasons.map(({ title, reason }) => el('li', {}, `${title}: ${reason}`))),
      ),
  ]);
}

function show(state?: MethodsState): void {
  current = state;
  if (!state) return;
  mount(page);
  showControls(state);
  const { listed } = state;
  const trials = ranked(listed?.trials ?? []);
  const solved = trials.filter((trial): trial is Solved => trial.state !== undefined && ticks.has(trial));
  const errorTitle = solved.length > 0 ? errorName(solved[0].state) : 'error';
  setAttributes(page, {
    'data-tensor': state.tensor.name,
    'aria-busy': String(state.running || (!listed && !state.failure)),
  });
  keepingFocus(() => fill(table, trials.length > 0 && trialsTable(trials, state, ticks, errorTitle)));
  figures.hidden = solved.length === 0;
  if (!listed || figures.hidden) return;
  const methods = [...new Set(listed.trials.map(({ title }) => title))];
  for (const name of ['bitsPerWeight', 'seconds'] as const)
    plots[name].draw(() => scatterOf(solved, methods, name, errorTitle));
  fill(overlap, ...overlapMatrix(solved, listed.overlap));
}

mount(el('div', { class: 'empty whole' }, spinner()));
onMessage('methods', ({ methods }) => show(methods));
onThemeChange(() => show(current));
post({ type: 'ready' });
