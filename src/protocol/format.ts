// Figures in words, the same on the command line and in the editor.
import type { Quality } from './reports';

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

export function formatDuration(seconds: number): string {
  if (seconds < 90) return `${Math.max(1, Math.round(seconds))} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function formatPercent(fraction: number): string {
  return `${Number((100 * fraction).toFixed(1))}%`;
}

/** Three significant digits. */
export function formatFigure(value: number): string {
  return value !== 0 && Math.abs(value) < 1e-4 ? value.toExponential(2) : value.toPrecision(3);
}

export function measureOf(quality: Quality): { name: string; figure: string; basis: string } {
  const count = (value: number): string => value.toLocaleString('en-US');
  if ('perplexity' in quality) {
    const basis = `${count(quality.tokens)} tokens predicted in windows of ${quality.length}`;
    return { name: 'Perplexity', figure: quality.perplexity.toPrecision(5), basis };
  }
  const basis = `${count(quality.samples)} samples`;
  if ('accuracy' in quality) return { name: 'Accuracy', figure: `${(100 * quality.accuracy).toFixed(2)}%`, basis };
  return { name: 'Distance from the dense output', figure: formatFigure(quality.distance), basis };
}

export function formatQuality(dense: Quality, compressed?: Quality): string {
  const { name, figure, basis } = measureOf(compressed ?? dense);
  const beside = compressed && !('distance' in dense) ? `, dense ${measureOf(dense).figure}` : '';
  return `${name} ${figure}${beside} (${basis})`;
}
