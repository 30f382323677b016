import { el, setAttributes } from '../common/dom';

/** A row of tabs. Arrow keys move among them. */
export class ChoiceBar<Name extends string> {
  readonly element: HTMLElement;
  private readonly tabs = new Map<Name, HTMLElement>();

  constructor(kind: string, label: string, titles: Record<Name, string>, choose: (name: Name) => void) {
    for (const [name, title] of Object.entries<string>(titles) as [Name, string][]) {
      const tab = el('button', { role: 'tab', testid: `${kind}-${name}` }, title);
      tab.addEventListener('click', () => choose(name));
      this.tabs.set(name, tab);
    }
    this.element = el(
      'div',
      { class: `tabs ${kind}-tabs`, role: 'tablist', 'aria-label': label },
      ...this.tabs.values(),
    );
    this.element.addEventListener('keydown', ({ key, target }) => {
      if (key !== 'ArrowLeft' && key !== 'ArrowRight') return;
      const tabs = [...this.tabs.values()];
      const next = tabs.at((tabs.indexOf(target as HTMLElement) + (key === 'ArrowLeft' ? -1 : 1)) % tabs.length);
      next?.focus();
      next?.click();
    });
  }

  /** Tabs with nothing to show are dimmed, but can be chosen: they then say what is missing. */
  show(chosen: Name, isEmpty: (name: Name) => boolean): void {
    for (const [name, tab] of this.tabs) {
      const on = name === chosen;
      setAttributes(tab, { 'aria-selected': String(on), tabindex: on ? 0 : -1, 'data-empty': isEmpty(name) });
    }
  }
}
