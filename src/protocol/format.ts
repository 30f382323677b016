// Figures in words, the same on the command line and in the editor.
import type { Step } from './recipe';
import type { Estimate, LayerReport, Quality, TensorDiff, TensorSummary } from './reports';

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

export function formatDuration(seconds: number): string {
  if (seconds < 90) return `${Math.max(1, Math.round(seconds))} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function formatCost({
  seconds,
  bytes,
  diskBytes = 0,
  budgeted,
}: Pick<Estimate, 'seconds' | 'bytes' | 'diskBytes' | 'budgeted'>): string {
  if (budgeted) return `up to ${formatDuration(seconds)}`;
  return `about ${formatDuration(seconds)}, ${formatBytes(bytes)} of memory and ${formatBytes(diskBytes)} of disk`;
}

export function formatPercent(fraction: number): string {
  return `${Number((100 * fraction).toFixed(1))}%`;
}

/** Three significant digits. */
export function formatFigure(value: number): string {
  return value !== 0 && Math.abs(value) < 1e-4 ? value.toExponential(2) : value.toPrecision(3);
}

export function measureOf(quality: Quality): { name: string; figure: string; basis: string } {
  if ('perplexity' in quality) {
    const basis = `${formatInteger(quality.tokens)} tokens predicted in windows of ${quality.length}`;
    return { name: 'Perplexity', figure: quality.perplexity.toPrecision(5), basis };
  }
  const basis = `${formatInteger(quality.samples)} samples`;
  if ('accuracy' in quality) return { name: 'Accuracy', figure: `${(100 * quality.accuracy).toFixed(2)}%`, basis };
  return { name: 'Distance from the dense output', figure: formatFigure(quality.distance), basis };
}

export function formatQuality(dense: Quality, compressed?: Quality): string {
  const { name, figure, basis } = measureOf(compressed ?? dense);
  const beside = compressed && !('distance' in dense) ? `, dense ${measureOf(dense).figure}` : '';
  return `${name} ${figure}${beside} (${basis})`;
}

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

/** A file with a name as plain as model.safetensors is known by its folder. */
export function titleOf(path: string): string {
  const [file, folder] = path.split(/[\\/]/).filter(Boolean).reverse();
  return folder && /^(pytorch_)?model[.-]/.test(file) ? folder : file;
}

export function describeSetting({ sparsity, pattern, bits, groupSize, rank }: Partial<Step>): string {
  const settings = [
    pattern,
    sparsity !== undefined && formatPercent(sparsity),
    bits !== undefined && `${bits} bits`,
    groupSize !== undefined && `groups of ${groupSize}`,
    rank !== undefined && `rank ${rank}`,
  ];
  return settings.filter(Boolean).join(', ');
}

export function describeStep(step: Step): string {
  const { size, allocate = 'uniform', pins = [] } = step;
  const settings = [
    size !== undefined && formatBytes(size),
    describeSetting(step),
    allocate !== 'uniform' && allocate,
    pins.length > 0 && plural(pins.length, 'pin'),
    step.revertIfWorse && 'unless worse',
  ];
  return `${step.methods.join(', ') || 'restore'} ${settings.filter(Boolean).join(', ')}`.trim();
}

export function describeOptions({ options = {} }: Step): string[] {
  return Object.entries(options).map(([key, value]) => `${key}=${value}`);
}

export function describeLayers({ layers }: Pick<Step, 'layers'>): string {
  if (!layers) return 'all layers';
  return layers.length === 1 ? layers[0].replace(/\.weight$/, '') : `${layers.length} layers`;
}

/** Names two checkpoints, with as much of their paths as tells them apart. */
export function namesOf(a: string, b: string): [string, string] {
  if (titleOf(a) !== titleOf(b) || a === b) return [titleOf(a), titleOf(b)];
  const [first, second] = [a, b].map((path) => path.split(/[\\/]/));
  const shared = first.findIndex((part, index) => part !== second[index]);
  return [first.slice(shared).join('/'), second.slice(shared).join('/')];
}

export function comparisonTitle(a: string, b: string): string {
  return namesOf(a, b).join(' ↔ ');
}

/** Such as "28 changed · 1 added". */
export function describeDifferences(tensors: readonly TensorDiff[]): string {
  const counts = ['changed', 'reshaped', 'added', 'removed'].flatMap((status) => {
    const { length } = tensors.filter((tensor) => tensor.status === status);
    return length > 0 ? `${formatInteger(length)} ${status}` : [];
  });
  return counts.join(' · ') || 'none';
}

export function methodName({ method, structure }: Pick<LayerReport, 'method' | 'structure'>): string {
  return `${method.replaceAll(',', ' + ')} · ${structure}`;
}

export function capitalized(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}
