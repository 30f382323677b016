// Elements are built in code, never from HTML strings, so that text from a checkpoint stays text.

export type Child = Node | string | false | undefined;
export type Attributes = Record<string, string | number | boolean | undefined>;

/** `false` and `undefined` remove an attribute. `testid` is short for `data-testid`. */
export function setAttributes(element: Element, attributes: Attributes): void {
  for (const [key, value] of Object.entries(attributes)) {
    const name = key === 'testid' ? 'data-testid' : key;
    if (value === undefined || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? '' : String(value));
  }
}

export function fill(element: Element, ...children: Child[]): void {
  element.replaceChildren(...children.filter((child) => child !== undefined && child !== false));
}

export function el<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes?: Attributes,
  ...children: Child[]
): HTMLElementTagNameMap[Tag];
export function el(tag: string, attributes?: Attributes, ...children: Child[]): HTMLElement;
export function el(tag: string, attributes: Attributes = {}, ...children: Child[]): HTMLElement {
  const element = document.createElement(tag);
  setAttributes(element, attributes);
  fill(element, ...children);
  return element;
}

/** Makes `content` the whole page, beside the script's own tag. */
export function mount(content: HTMLElement): void {
  if (content.isConnected) return;
  document.querySelector('body > div')?.remove();
  document.body.append(content);
}

/** A 16 × 16 line icon. */
export function icon(outline: string): SVGElement {
  const [svg, path] = ['svg', 'path'].map((tag) => document.createElementNS('http://www.w3.org/2000/svg', tag));
  setAttributes(svg, { viewBox: '0 0 16 16', class: 'icon', 'aria-hidden': 'true' });
  setAttributes(path, { d: outline });
  svg.append(path);
  return svg;
}

/** A labelled figure. Its unrounded value is in `data-value`. */
export function figure(testid: string, label: string, text: string, value?: number): HTMLElement {
  return el('div', { class: 'figure' }, el('dt', {}, label), el('dd', { testid, 'data-value': value }, text));
}

/** An empty or failed state: what is the matter, and what can be done. */
export function notice(title: string, detail?: string, ...actions: Child[]): HTMLElement {
  return el(
    'div',
    { class: 'notice', role: 'status', testid: 'notice' },
    el('strong', {}, title),
    detail && el('p', {}, detail),
    actions.some(Boolean) && el('div', { class: 'actions' }, ...actions),
  );
}

/** Rebuilds an element's content only when its causes change, which keeps focus and hover in place. */
export class Content {
  private causes?: string;

  constructor(readonly element: HTMLElement) {}

  update(causes: unknown[], build: () => Child[]): void {
    const key = JSON.stringify(causes);
    if (key === this.causes) return;
    this.causes = key;
    fill(this.element, ...build());
  }
}

/** Gives the focus back, by its id, to an element that `rebuild` replaces. */
export function keepingFocus(rebuild: () => void): void {
  const id = document.hasFocus() && document.activeElement?.id;
  rebuild();
  if (id && document.activeElement?.id !== id) document.getElementById(id)?.focus();
}
