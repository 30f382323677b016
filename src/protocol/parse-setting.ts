import type { Setting } from './compare';

const PARTS: [RegExp, (text: string) => Setting | false][] = [
  [/(\d+:\d+)/, (pattern) => ({ pattern })],
  [/([\d.]+) *%/, (percent) => Number(percent) < 100 && { sparsity: Number(percent) / 100 }],
  [/(\d+)[ -]*bits?/, (bits) => Number(bits) >= 2 && Number(bits) <= 8 && { bits: Number(bits) }],
  [/groups?(?: of)? *([1-9]\d{0,6})/, (size) => ({ groupSize: Number(size) })],
  [/rank *(\d{1,7})/, (rank) => ({ rank: Number(rank) })],
];

/** Reads what `describeSetting` writes. Undefined if any of the text is something else. */
export function parseSetting(text: string): Setting | undefined {
  const setting: Setting = {};
  let rest = text.toLowerCase();
  for (const [pattern, read] of PARTS) {
    const found = pattern.exec(rest);
    const part = found && read(found[1]);
    if (!part) continue;
    Object.assign(setting, part);
    rest = rest.replace(pattern, '');
  }
  const sound = Object.keys(setting).length > 0 && !('pattern' in setting && 'sparsity' in setting);
  return sound && /^[\s,+]*$/.test(rest) ? setting : undefined;
}
