// The settings that the methods are compared at: buttons for the usual ones, and a field for any other.
import type { MethodsState, Setting } from '../../../src/protocol/compare';
import { parseSetting } from '../../../src/protocol/parse-setting';
import { type Child, Content, el, keepingFocus } from '../../common/dom';
import { describeSetting } from '../../common/format';
import { post } from '../../common/host';
import { checkbox } from '../../common/toolkit';

const USUAL: Setting[] = [
  ...['2:4', '4:8'].map((pattern) => ({ pattern })),
  ...[0.5, 0.6, 0.7].map((sparsity) => ({ sparsity })),
  ...[8, 4, 3, 2].map((bits) => ({ bits })),
];
const EXAMPLES = 'Write a setting such as 3:8, 65%, "2:4, 4 bits", "4 bits, groups of 64" or "2:4, rank 8".';

export class SettingsBar {
  private readonly chips = new Content(
    el('div', { class: 'chips', role: 'group', 'aria-label': 'Settings to compare at' }),
  );
  private readonly basis = new Content(el('div'));
  private readonly other = el('input', {
    placeholder: 'other…',
    title: EXAMPLES,
    'aria-label': 'Another setting',
    testid: 'other-setting',
  });
  private readonly flaw = el('span', { class: 'flaw', role: 'alert' });
  readonly element = el(
    'div',
    { class: 'settings' },
    el('span', { class: 'muted' }, 'At'),
    this.chips.element,
    this.other,
    this.basis.element,
    this.flaw,
  );
  private chosen: Pick<MethodsState, 'settings' | 'buildOn'> = { settings: [], buildOn: false };

  constructor() {
    this.other.addEventListener('keydown', ({ key }) => {
      const setting = key === 'Enter' ? parseSetting(this.other.value) : undefined;
      this.flaw.textContent = key === 'Enter' && !setting ? EXAMPLES : '';
      if (!setting) return;
      this.other.value = '';
      this.set(setting, true);
    });
  }

  private choose(change: Partial<MethodsState>): void {
    this.chosen = { ...this.chosen, ...change };
    post({ type: 'listTrials', ...this.chosen });
  }

  private set(setting: Setting, on: boolean): void {
    const others = this.chosen.settings.filter((other) => describeSetting(other) !== describeSetting(setting));
    this.choose({ settings: on ? [...others, setting] : others });
  }

  show({ settings, buildOn, basis }: MethodsState): void {
    this.chosen = { settings, buildOn };
    const on = new Set(settings.map(describeSetting));
    const offered = new Map([...USUAL, ...settings].map((setting) => [describeSetting(setting), setting]));
    const chip = ([label, setting]: [string, Setting]): Child => {
      const element = el(
        'button',
        { id: `setting ${label}`, class: 'chip', 'aria-pressed': String(on.has(label)) },
        label,
      );
      element.addEventListener('click', () => this.set(setting, !on.has(label)));
      return element;
    };
    keepingFocus(() => this.chips.update([...on], () => [...offered].map(chip)));
    this.basis.update([basis], () => [
      basis && checkbox(`On top of ${basis}`, 'build-on', buildOn, (checked) => this.choose({ buildOn: checked })),
    ]);
  }
}
