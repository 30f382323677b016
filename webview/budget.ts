// The Budget page: one slider, and the level that it gives each layer.
import type { Allocation, Budget, BudgetBasis, BudgetState } from '../src/protocol/plan';
import { Controls } from './budget/controls';
import { Pins } from './budget/pins';
import { Preview } from './budget/preview';
import { Slider } from './budget/slider';
import { triedTable } from './budget/tried';
import { type Checkpoint, commandButton, followCheckpoint } from './common/checkpoint';
import { Content, el, figure, fill, mount, notice, setAttributes } from './common/dom';
import { formatBytes, formatDuration, formatPercent, titleOf } from './common/format';
import { engine, Latest, onMessage, post } from './common/host';
import { onThemeChange } from './common/theme';
import { button, spinner } from './common/toolkit';
import { ActivityStrip } from './editor/activity';

let checkpoint: Checkpoint | undefined;
let state: BudgetState | undefined;
/** The answer to the last budget that was asked about. */
let previewed: { budget?: Budget; allocation?: Allocation; failure?: string } = {};
let askedFor: string | undefined;
let pending = false;
const requests = new Latest();

const title = el('h1');
const figures = el('dl', { class: 'figures' });
const apply = button('Apply', { appearance: 'primary', testid: 'budget-apply' }, () => {
  if (previewed.budget && !pending) post({ type: 'applyBudget', budget: previewed.budget });
});
const activity = new ActivityStrip();
const controls = new Controls();
const slider = new Slider(show);
const pins = new Pins(show);
const preview = new Preview(pins.element);
const message = new Content(el('div', { class: 'empty' }));
const warnings = new Content(el('div', { class: 'budget-warnings muted' }));
const tried = new Content(el('section', { class: 'tried', 'aria-label': 'Measured quality' }));
const page = el(
  'div',
  { class: 'budget', testid: 'budget' },
  el(
    'header',
    { class: 'header' },
    el('div', { class: 'title' }, title, el('span', { class: 'muted' }, 'Budget')),
    figures,
    apply,
  ),
  activity.element,
  controls.element,
  slider.element,
  tried.element,
  message.element,
  pins.list,
  preview.element,
  warnings.element,
);

async function allocationOf(basis: BudgetBasis, kind: 'sparsity' | 'size'): Promise<typeof previewed> {
  const held = pins.of(kind, basis);
  if (kind === 'size') slider.sizes = await engine.call('sizeRange', { basis, pins: held });
  const budget = { [kind]: slider.budgetOf(kind), pins: held.length > 0 ? held : undefined };
  return { budget, allocation: await engine.call('shareOut', { basis, budget }) };
}

/** Asks for the allocation if the slider, the pins or the basis have changed. That measures nothing. */
function follow({ basis, choices: { kind } }: BudgetState): void {
  const causes = JSON.stringify([basis, kind, slider.wished, basis && pins.of(kind, basis)]);
  if (causes === askedFor) return;
  askedFor = causes;
  pending = basis !== undefined;
  const settle = (outcome: typeof previewed): void => {
    previewed = outcome;
    pending = false;
    show();
  };
  if (basis)
    requests.ask(
      () => allocationOf(basis, kind),
      settle,
      (failure) => settle({ failure }),
    );
  else {
    requests.cancel();
    previewed = {};
  }
}

function noticeFor({ failure, lacksData, secondsToMeasure, choices }: BudgetState): HTMLElement | undefined {
  if (failure ?? previewed.failure) return notice('This budget cannot be planned', failure ?? previewed.failure);
  if (lacksData) {
    const choose = commandButton('Choose Calibration Data…', 'chooseCalibration', undefined, true);
    return notice('This needs calibration data', "The method or the allocation reads the layers' inputs.", choose);
  }
  if (secondsToMeasure === undefined) return previewed.allocation ? undefined : spinner();
  return notice(
    `The layers must be measured for ${choices.allocate} first`,
    `That takes about ${formatDuration(secondsToMeasure)}, once. The slider and the pins then need no more work.`,
    button('Measure', { appearance: 'primary', testid: 'budget-measure' }, () => post({ type: 'measureBudget' })),
  );
}

function figuresOf({ sparsity, bytes, damageShare }: Allocation): (HTMLElement | false)[] {
  return [
    damageShare !== undefined &&
      figure('budget-damage', 'estimated damage', `${formatPercent(damageShare)} of uniform's`, damageShare),
    bytes === undefined
      ? figure('budget-reached', 'planned sparsity', formatPercent(sparsity), sparsity)
      : figure('budget-reached', 'planned size', formatBytes(bytes), bytes),
  ];
}

function show(): void {
  if (!checkpoint || !state) return;
  const [open, { basis, choices }] = [checkpoint, state];
  mount(page);
  follow(state);
  const { allocation } = previewed;
  const said = noticeFor(state);
  const isWaiting = pending || (!basis && said?.localName === 'vscode-progress-ring');
  setAttributes(page, { 'aria-busy': String(isWaiting), 'data-kind': choices.kind, 'data-allocate': choices.allocate });
  title.textContent = titleOf(open.model.path);
  fill(figures, ...(allocation ? figuresOf(allocation) : []));
  setAttributes(apply, { disabled: !allocation });
  controls.show(state);
  slider.show(choices.kind, basis !== undefined);
  pins.show(open, choices.kind);
  message.element.hidden = !said;
  message.update([said?.textContent], () => [said]);
  preview.element.hidden = !allocation;
  if (allocation && basis) preview.show(open, basis, allocation);
  const { tried: steps, warnings: texts } = state;
  tried.update([steps], () => triedTable(steps, !open.model.cannotRun));
  warnings.update(texts, () => texts.map((text) => el('p', {}, text)));
}

mount(el('div', { class: 'empty whole' }, spinner()));
onMessage('budget', ({ budget }) => {
  state = budget;
  show();
});
onMessage('activity', (message) => activity.show(message.activity));
onMessage('failure', ({ message }) => {
  checkpoint = undefined;
  mount(el('div', { class: 'empty whole' }, notice('This checkpoint cannot be opened', message)));
});
onThemeChange(show);
followCheckpoint((latest) => {
  checkpoint = latest;
  show();
});
