// Levels of compression: those that curves are measured at, and levels in words.
import { describeSetting } from './format';
import { parseSetting } from './parse-setting';
import type { Level } from './recipe';

export const SPARSITY_LEVELS: Level[] = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9].map((sparsity) => ({ sparsity }));
export const PATTERN_LEVELS: Level[] = ['3:4', '4:8', '2:4', '2:8', '1:4'].map((pattern) => ({ pattern }));
export const BIT_LEVELS: Level[] = [8, 7, 6, 5, 4, 3, 2].map((bits) => ({ bits }));

export function isDense({ sparsity, pattern, bits }: Level): boolean {
  return sparsity === undefined && pattern === undefined && bits === undefined;
}

/** The fraction that the level removes. */
export function sparsityAt({ sparsity = 0, pattern }: Level): number {
  const [keep, of] = pattern?.split(':').map(Number) ?? [];
  return pattern ? 1 - keep / of : sparsity;
}

export function describeLevel(level: Level): string {
  return describeSetting(level) || 'dense';
}

/** Reads dense, 0.5, 50%, 2:4 or 4bit. Undefined for anything else. */
export function parseLevel(text: string): Level | undefined {
  if (text.trim() === 'dense') return {};
  if (/^\s*(0|0?\.\d+)\s*$/.test(text)) return { sparsity: Number(text) };
  const { groupSize, rank, ...level } = parseSetting(text) ?? {};
  return isDense(level) || groupSize !== undefined || rank !== undefined ? undefined : level;
}
