import { lookOf } from '../../src/protocol/drawing/looks';
import type { ScaleKind } from '../../src/protocol/drawing/scale';
import type { TensorSummary } from '../../src/protocol/reports';
import type { Field, Score, Structure } from '../../src/protocol/views';
import { type Checkpoint, needsStatistics } from '../common/checkpoint';
import type { Guide, Subject } from './scene';

export const SCORE_NAMES: Record<Score, string> = {
  nowag: 'NoWag',
  magnitude: 'Magnitude',
  wanda: 'Wanda',
  obs: 'OBS',
  learned: 'Learned',
};

/** Fields whose rows and columns are not those of the layer. */
const OWN_SHAPE: readonly Field[] = ['leftWrapper', 'rightWrapper', 'leftFactor', 'rightFactor'];

export interface Choices {
  scale?: ScaleKind;
  /** The importance that the readout shows. */
  score?: Score;
  /** Whether importance is drawn with the mask on top. */
  marked?: boolean;
  structure?: Structure;
}

function guidesOf({ role, headSize }: TensorSummary, field: Field, { groups, grid, units }: Structure): Guide[] {
  const faint = (axis: Guide['axis'], every?: number): Guide[] => (every ? [{ axis, every, strong: false }] : []);
  return [
    ...(field === 'codes'
      ? [...faint('cols', grid?.tile?.cols), ...faint('rows', grid?.tile?.rows)]
      : faint('cols', groups?.size ?? units?.size)),
    ...(headSize ? [{ axis: role === 'o' ? 'cols' : 'rows', every: headSize, strong: true } as const] : []),
  ];
}

function readoutOf(checkpoint: Checkpoint, tensor: string, shown: Field, score?: Score): Subject['readout'] {
  const layer = checkpoint.layers.get(tensor);
  const scored =
    score && (score === 'learned' ? layer?.scores : !needsStatistics(score) || checkpoint.layerRef(tensor).statistics);
  const lines: ([Field, string] | undefined | false | '')[] = [
    ['dense', checkpoint.sides[checkpoint.compared.get(tensor)?.status === 'added' ? 1 : 0]],
    layer && ['compressed', checkpoint.sides[1]],
    layer && ['change', 'change'],
    shown === 'core' && ['core', 'core'],
    shown === 'lowRank' && ['lowRank', 'L R'],
    layer?.parts.includes('mask') && ['mask', 'mask'],
    layer?.parts.includes('grid') && ['codes', 'code'],
    scored && [score, SCORE_NAMES[score]],
    layer && ['error', layer.errorKind === 'weight' ? 'weight error' : 'error'],
  ];
  return lines.flatMap((line) => {
    if (!line) return [];
    const source = checkpoint.fieldRef(tensor, line[0]);
    return [{ label: line[1], source: line[0] === score ? { ...source, result: undefined } : source }];
  });
}

/** How a field of a tensor is drawn. */
export function subjectOf(checkpoint: Checkpoint, tensor: TensorSummary, field: Field, choices: Choices = {}): Subject {
  const { scale = 'linear', score, marked = false, structure = {} } = choices;
  const { edition } = checkpoint;
  const source = checkpoint.fieldRef(tensor.name, field);
  if (Object.hasOwn(SCORE_NAMES, field) && !marked) source.result = undefined;
  // A tensor that only the second checkpoint has is read as that one's own.
  const added = field === 'dense' && checkpoint.compared.get(tensor.name)?.status === 'added';
  const named = added ? { ...source, field: 'compressed' as const, other: source.model } : source;
  const look = lookOf(named, checkpoint.layers.get(tensor.name)?.parts.includes('mask'), structure.grid?.bits);
  if (OWN_SHAPE.includes(field)) {
    return { edition, source, look, scale, guides: [], readout: [{ label: look.title, source }] };
  }
  const guides = guidesOf(tensor, field, structure);
  return { edition, source, look, scale, guides, readout: readoutOf(checkpoint, tensor.name, field, score) };
}
