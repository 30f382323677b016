// A prompt, both models' continuations, and their divergence token by token.
import { MOST_NEW_TOKENS, type PromptState, type Token } from '../../src/protocol/compare';
import type { Checkpoint } from '../common/checkpoint';
import { Content, el, fill, notice, setAttributes } from '../common/dom';
import { capitalized, formatValue } from '../common/format';
import { post, remembered } from '../common/host';
import { onThemeChange } from '../common/theme';
import { button, dropdown } from '../common/toolkit';
import { shadeKey, TokenText, tokenReadout } from './tokens';

const LENGTHS = Object.fromEntries([16, 32, 64, MOST_NEW_TOKENS].map((count) => [String(count), `${count} tokens`]));
const GAP = 4;

const choices = remembered({ prompt: 'Once upon a time', tokens: '32' });

function meanDivergence(tokens: Token[]): string {
  const kls = tokens.flatMap(({ prediction }) => prediction?.kl ?? []);
  return kls.length > 0 ? `mean KL ${formatValue(kls.reduce((sum, kl) => sum + kl, 0) / kls.length)}` : '';
}

export class PromptView {
  private readonly input = el('textarea', {
    rows: 1,
    'aria-label': 'Prompt',
    placeholder: 'Type a prompt',
    testid: 'prompt-text',
  });
  private readonly start = button('Continue', { appearance: 'primary', testid: 'prompt-run' }, () => this.toggle());
  private readonly message = new Content(el('div', { 'aria-live': 'polite' }));
  private readonly readout = el('div', {
    class: 'readout token-readout',
    testid: 'token-readout',
    role: 'status',
    hidden: true,
  });
  private readonly texts = ['prompt', 'dense', 'compressed'].map((part) => {
    const text = new TokenText(`tokens-${part}`, (token, at) => this.read(token, at));
    const caption = el('figcaption', { class: 'line' });
    return { text, caption, card: el('figure', { class: 'card' }, caption, text.element) };
  });
  private readonly key = el('div');
  /** The part that is saved as an image. */
  readonly figure = el('div', { class: 'continuations' }, ...this.texts.map(({ card }) => card), this.key);
  readonly element = el(
    'div',
    { class: 'prompt', testid: 'prompt', role: 'tabpanel', 'aria-label': 'Prompt' },
    this.input,
    el(
      'div',
      { class: 'actions' },
      dropdown({ 'aria-label': 'New tokens', testid: 'prompt-tokens' }, LENGTHS, choices.tokens, (tokens) => {
        choices.tokens = tokens;
      }),
      this.start,
    ),
    this.message.element,
    this.figure,
    this.readout,
  );
  private state: PromptState = { text: '', running: false };
  private checkpoint?: Checkpoint;

  constructor() {
    this.input.value = choices.prompt;
    this.input.addEventListener('input', () => {
      choices.prompt = this.input.value;
    });
    this.input.addEventListener('keydown', (event) => {
      if (event.key !== 'Enter' || event.shiftKey || event.isComposing) return;
      event.preventDefault();
      if (!this.state.running) this.toggle();
    });
    onThemeChange(() => this.show(this.state));
  }

  private toggle(): void {
    post(
      this.state.running
        ? { type: 'stop' }
        : { type: 'continue', text: this.input.value, tokens: Number(choices.tokens) },
    );
  }

  follow(checkpoint: Checkpoint): void {
    this.checkpoint = checkpoint;
    this.show(this.state);
  }

  private read(token?: Token, at?: HTMLElement): void {
    const { readout } = this;
    readout.hidden = !token?.prediction;
    if (!token || !at) return;
    fill(readout, ...tokenReadout(token, this.checkpoint?.sides ?? []));
    const { top, bottom, left } = at.getBoundingClientRect();
    const { clientWidth, clientHeight } = document.documentElement;
    const fitsBelow = bottom + GAP + readout.offsetHeight <= clientHeight;
    readout.style.top = `${Math.max(0, fitsBelow ? bottom + GAP : top - GAP - readout.offsetHeight)}px`;
    readout.style.left = `${Math.max(GAP, Math.min(left, clientWidth - readout.offsetWidth - GAP))}px`;
  }

  private noticeFor({ failure, running, stale, continuations }: PromptState): [string, string?] | undefined {
    const { state } = this.checkpoint ?? {};
    if (failure) return ['The prompt cannot be continued', failure];
    if (running) return continuations ? undefined : ['Reading the weights…'];
    if (stale) return ['From before the last change of steps'];
    if (!state?.comparison && state?.layers.length === 0)
      return ['Nothing is compressed yet', 'Prune a layer to see how its continuation departs from the dense one.'];
    return continuations ? undefined : ['See what each model writes', 'Both take their likeliest token each time.'];
  }

  show(state: PromptState): void {
    this.state = state;
    const { running, continuations, stale } = state;
    const { prompt = [], dense = [], compressed } = continuations ?? {};
    const [first = '', second = ''] = this.checkpoint?.sides.map(capitalized) ?? [];
    const parted = compressed
      ? dense.findIndex(({ id }, at) => at < compressed.length && id !== compressed[at].id)
      : -1;
    const agreement = parted < 0 ? 'Both write the same text.' : `The texts part at token ${parted + 1}.`;
    const parts = [
      { title: 'Prompt', tokens: prompt },
      { title: first, tokens: dense, parted },
      { title: second, tokens: compressed ?? [], parted },
    ];
    for (const [index, { text, caption, card }] of this.texts.entries()) {
      const { title, tokens, parted } = parts[index];
      card.hidden = tokens.length === 0;
      fill(caption, el('b', {}, title), el('span', { class: 'muted' }, meanDivergence(tokens)));
      text.show(tokens, title, parted);
    }
    const said = this.noticeFor(state);
    this.message.element.hidden = !said;
    this.message.update([said], () => [said && notice(...said)]);
    fill(
      this.key,
      compressed && el('p', { class: 'agreement muted', 'data-parted': parted >= 0 }, agreement),
      compressed && shadeKey(),
    );
    this.start.textContent = running ? 'Stop' : 'Continue';
    setAttributes(this.start, { appearance: running ? 'secondary' : 'primary' });
    setAttributes(this.element, { 'aria-busy': String(running), 'data-stale': stale, 'data-prompt': state.text });
    if (!continuations) this.read();
  }
}
