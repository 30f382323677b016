import type { TensorSummary } from '../../src/protocol/reports';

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

export function formatPercent(fraction: number): string {
  return `${(100 * fraction).toFixed(1)}%`;
}

export function formatInteger(count: number): string {
  return count.toLocaleString('en-US');
}

function withUnit(amount: number, units: string[]): string {
  const power = Math.min(units.length - 1, Math.floor(Math.log10(Math.max(1, Number(amount.toPrecision(3)))) / 3));
  return `${Number((amount / 1000 ** power).toPrecision(3))}${units[power]}`;
}

export function formatCount(count: number): string {
  return withUnit(count, ['', 'K', 'M', 'B', 'T']);
}

export function formatBytes(bytes: number): string {
  return withUnit(bytes, [' B', ' kB', ' MB', ' GB', ' TB']);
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
