// HTML and SVG are built from elements, never from strings, so that text from a checkpoint stays text.

export interface Markup {
  readonly source: string;
}

export type Content = Markup | string | false | undefined;
export type Attributes = Record<string, string | number | undefined>;

/** XML has no way to write most control characters, or half of a surrogate pair. */
function escaped(text: string): string {
  return text
    .replace(/[\p{Cc}\p{Cs}\uFFFE\uFFFF]/gu, '\uFFFD')
    .replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function tag(name: string, attributes: Attributes = {}, ...children: Content[]): Markup {
  const listed = Object.entries(attributes).map(([key, value]) => {
    if (value === undefined) return '';
    return ` ${key}="${typeof value === 'number' ? Number(value.toFixed(2)) : escaped(value)}"`;
  });
  const inside = children.map((child) => (typeof child === 'string' ? escaped(child) : child ? child.source : ''));
  return { source: `<${name}${listed.join('')}>${inside.join('')}${name === 'meta' ? '' : `</${name}>`}` };
}
