import type { TensorSummary } from '../../src/protocol/reports';

export { formatBytes, formatPercent } from '../../src/protocol/format';

/** Three significant digits at most, with a true minus sign. */
export function formatValue(value: number, digits = 3): string {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? 'NaN' : value > 0 ? '∞' : '−∞';
  const size = Math.abs(value);
  const text =
    size !== 0 && (size < 1e-3 || size >= 1e5)
      ? value.toExponential(digits - 1).replace(/\.?0*e\+?/, 'e')
      : String(Number(value.toPrecision(digits)));
  return text.replaceAll('-', '−');
}

export function formatInteger(count: number): string {
  return count.toLocaleString('en-US');
}

export function formatCount(count: number): string {
  return count.toLocaleString('en-US', { notation: 'compact', maximumSignificantDigits: 3 });
}

export function formatShape({ shape }: Pick<TensorSummary, 'shape'>, times = ' × '): string {
  return shape.length > 0 ? shape.join(times) : 'scalar';
}

export function plural(count: number, noun: string): string {
  return `${formatInteger(count)} ${noun}${count === 1 ? '' : 's'}`;
}

/** A tensor's name without the parts that nearly all share. */
export function shortName(name: string): string {
  return name.replace(/^(model|transformer)\.(?=.+\.)/, '').replace(/(?<=.)\.weight$/, '');
}
