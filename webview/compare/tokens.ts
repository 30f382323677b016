// A text as tokens that are shaded by how far the two models' predictions lie apart.
import type { Token } from '../../src/protocol/compare';
import { colourMapFor } from '../../src/protocol/drawing/colour-maps';
import { type Child, el, fill, setAttributes } from '../common/dom';
import { formatPercent, formatValue } from '../common/format';
import { theme } from '../common/theme';

/** The shades run over these powers of ten of the KL divergence for every prompt, so that two can be compared. */
const DECADES = [-2, -1, 0, 1];
const STEPS: Record<string, number> = {
  ArrowLeft: -1,
  ArrowRight: 1,
  ArrowUp: -1,
  ArrowDown: 1,
  Home: -Infinity,
  End: Infinity,
};

function positionOf(kl: number): number {
  return Math.min(1, Math.max(0, (Math.log10(kl) - DECADES[0]) / (DECADES.length - 1)));
}

/** One hue, and only its weaker part, so that the text stays easy to read. */
function shadeAt(position: number): { background: string; color: string } {
  const { dark } = theme();
  return { background: colourMapFor('diverging', dark).css(0.5 + 0.3 * position), color: dark ? 'white' : 'black' };
}

export function shadeKey(): HTMLElement {
  const ramp = el('span', { class: 'ramp' });
  const stops = Array.from({ length: 9 }, (_, stop) => shadeAt(stop / 8).background);
  ramp.style.background = `linear-gradient(to right, ${stops})`;
  const marks = DECADES.map((power) => el('span', {}, formatValue(10 ** power)));
  return el(
    'div',
    { class: 'shade-key muted' },
    el('span', {}, 'KL, nats'),
    ramp,
    el('span', { class: 'marks' }, ...marks),
  );
}

/** Shows spaces and line breaks, which would otherwise make choices look alike. */
function visible(text: string): string {
  return text.replaceAll(' ', '␣').replaceAll('\n', '↵').replaceAll('\t', '⇥') || '…';
}

export function tokenReadout({ text, prediction }: Token, sides: readonly string[]): Child[] {
  if (!prediction) return [];
  const { kl, choices, probabilities } = prediction;
  const line = (name: string, probability: number): HTMLElement => {
    const attributes = {
      class: name === text ? 'choice taken' : 'choice',
      testid: 'choice',
      'data-value': probability,
    };
    const percent = probability < 0.0005 ? '<0.1%' : formatPercent(probability);
    const row = el('div', attributes, el('span', { title: name }, visible(name)), el('span', {}, percent));
    row.style.setProperty('--share', `${100 * probability}%`);
    return row;
  };
  const columns = choices.map((listed, side) =>
    el(
      'div',
      { testid: `choices-${side === 0 ? 'dense' : 'compressed'}` },
      el('div', { class: 'muted' }, sides[side]),
      ...listed.map((choice) => line(choice.text, choice.probability)),
      !listed.some((choice) => choice.text === text) && line(text, probabilities[side]),
    ),
  );
  const divergence = el('span', { testid: 'token-kl', 'data-value': kl }, `KL ${formatValue(kl)}`);
  return [
    el('div', { class: 'line' }, el('strong', {}, visible(text)), divergence),
    el('div', { class: 'columns' }, ...columns),
  ];
}

export class TokenText {
  readonly element: HTMLElement;
  private tokens: Token[] = [];
  private active = -1;

  /** `read` is told of the token that the pointer or the keys are on. */
  constructor(
    private readonly testid: string,
    private readonly read: (token?: Token, at?: HTMLElement) => void,
  ) {
    this.element = el('div', {
      class: 'tokens',
      role: 'listbox',
      'aria-orientation': 'horizontal',
      tabindex: 0,
      testid,
    });
    const on = this.element.addEventListener.bind(this.element);
    on('pointerover', ({ target }) => this.point([...this.element.children].indexOf(target as Element)));
    on('pointerleave', () => this.point(-1));
    on('blur', () => this.point(-1));
    on('focus', () => this.active < 0 && this.point(this.tokens.findIndex(({ prediction }) => prediction)));
    on('keydown', (event) => {
      if (event.key === 'Escape') this.point(-1);
      if (!Object.hasOwn(STEPS, event.key)) return;
      event.preventDefault();
      this.point(Math.min(this.tokens.length - 1, Math.max(0, this.active + STEPS[event.key])));
    });
  }

  private point(index: number): void {
    const spans = [...this.element.children] as HTMLElement[];
    spans[this.active]?.setAttribute('aria-selected', 'false');
    spans[index]?.setAttribute('aria-selected', 'true');
    this.active = index;
    setAttributes(this.element, { 'aria-activedescendant': spans[index]?.id });
    this.read(this.tokens[index], spans[index]);
  }

  /** `parted` is the token at which this text leaves the other. Spans are kept, since the pointer may be on one. */
  show(tokens: Token[], label: string, parted = -1): void {
    this.tokens = tokens;
    setAttributes(this.element, { 'aria-label': `${label}. The arrow keys read each token.` });
    while (this.element.children.length > tokens.length) this.element.lastElementChild?.remove();
    for (const [index, { text, prediction }] of tokens.entries()) {
      const span = (this.element.children[index] ??
        this.element.appendChild(el('span', { role: 'option' }))) as HTMLElement;
      setAttributes(span, {
        id: `${this.testid}-${index}`,
        'data-kl': prediction?.kl,
        'data-parted': index === parted,
      });
      Object.assign(span.style, prediction ? shadeAt(positionOf(prediction.kl)) : { background: '', color: '' });
      const shown = text.replaceAll('\n', '↵');
      if (span.textContent !== shown) fill(span, shown);
    }
  }
}
