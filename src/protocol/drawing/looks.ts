// How each field is coloured and labelled.
import type { Field, FieldRef, Level } from '../views';
import type { MapName } from './colour-maps';

export interface Look {
  /** On the colour bar. */
  title: string;
  map: MapName;
  /** A size is never negative, a share is from 0 to 1, and a marked size is negative where the weight is pruned. */
  values: 'signed' | 'size' | 'marked' | 'share' | 'codes';
  /** For codes: how many there are. */
  codes?: number;
  /** For signed values: how their magnitudes are drawn when zoomed out. */
  magnitude?: Look;
}

/** In blocks of 2^3 values or more, the sign of the largest is chance, and its two colours would hide all else. */
const SIGNLESS_LEVELS = 3;

const signed = (name: string, symbol: string, map: MapName = 'importance'): Look => ({
  title: `${name} ${symbol}`.trim(),
  map: 'diverging',
  values: 'signed',
  magnitude: { title: `${name} |${symbol}|`.trim(), map, values: 'size' },
});
const score = (title: string): Look => ({ title, map: 'importance', values: 'size' });
const share = (title: string): Look => ({ title, map: 'mask', values: 'share' });

const LOOKS: Record<Field, Look> = {
  dense: signed('dense weight', 'W'),
  compressed: signed('compressed weight', 'Ŵ'),
  change: signed('change', 'Ŵ − W', 'heat'),
  error: { title: 'error (Ŵ − W)² ‖x‖² / Σ W² ‖x‖²', map: 'heat', values: 'size' },
  mask: share('share of weights kept'),
  energyKept: share('share of Σ W² kept'),
  nowag: score('NoWag score (W / norms)² ‖x‖²'),
  magnitude: score('magnitude |W|'),
  wanda: score('Wanda score |W| ‖x‖'),
  obs: score('OBS score W² / diag(H⁻¹)'),
  learned: score('learned score'),
  core: signed('', 'core'),
  codes: { title: 'code', map: 'importance', values: 'codes' },
  leftWrapper: signed('', 'A − I'),
  rightWrapper: signed('', 'B − I'),
  lowRank: signed('', 'L R'),
  leftFactor: signed('', 'L'),
  rightFactor: signed('', 'R'),
};

/** Of two checkpoints, A and B, neither need be dense. */
const COMPARED_LOOKS: Partial<Record<Field, Look>> = {
  dense: signed("A's weight", 'W'),
  compressed: signed("B's weight", 'Ŵ'),
};

/** `masked` says that the result has a mask, and `bits` is that of its grid. */
export function lookOf({ field, result, statistics, other }: FieldRef, masked = false, bits = 8): Look {
  const look = (other && COMPARED_LOOKS[field]) || LOOKS[field];
  if (field === 'error' && !statistics) return { ...look, title: 'weight error (Ŵ − W)² / Σ W²' };
  if (field === 'codes') return { ...look, codes: 2 ** bits };
  return look.map === 'importance' && result && masked ? { ...look, map: 'keptOrPruned', values: 'marked' } : look;
}

export function lookAt(look: Look, { rowLevel, colLevel }: Level): Look {
  return (rowLevel + colLevel >= SIGNLESS_LEVELS && look.magnitude) || look;
}

/** What a colour bar says under its title: the block that a cell stands for, and the scale if it is not linear. */
export function barNotes({ values }: Look, scale: string, { rowLevel, colLevel }: Level): string {
  const averaged = values === 'share' || values === 'codes';
  const reduction = values === 'share' ? 'in' : averaged ? 'mean of' : 'largest of';
  const notes = [
    rowLevel + colLevel > 0 && `${reduction} each ${2 ** rowLevel} × ${2 ** colLevel} block`,
    !averaged && scale !== 'linear' && `${scale} scale`,
  ];
  return notes.filter(Boolean).join(', ');
}
