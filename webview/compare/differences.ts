// What the editor says in a comparison of two checkpoints, where it would otherwise speak of compression.
import { describeDifferences, formatInteger, formatShape, measureOf, namesOf } from '../../src/protocol/format';
import { type Checkpoint, commandButton } from '../common/checkpoint';
import { type Child, el, figure, notice } from '../common/dom';

export function comparisonHeader({ model, state }: Checkpoint, calibration: HTMLElement): Child[] {
  const { other = '', tensors } = state.comparison ?? {};
  const names = namesOf(model.path, other);
  const side = (path: string, at: number): HTMLElement =>
    el('h1', { title: path, testid: `checkpoint-${'ab'[at]}` }, el('span', { class: 'badge' }, 'AB'[at]), names[at]);
  const { dense, compressed } = state.evaluation ?? {};
  const quality = dense && compressed && measureOf(compressed);
  const both =
    dense && quality && ('distance' in dense ? quality.figure : `A ${measureOf(dense).figure} · B ${quality.figure}`);
  return [
    el('div', { class: 'title pair' }, ...[model.path, other].map(side)),
    el(
      'dl',
      { class: 'figures' },
      calibration,
      figure('differences', 'tensors that differ', tensors ? describeDifferences(tensors) : '…'),
      quality && both && figure('quality', `${quality.name.toLowerCase()}, ${quality.basis}`, both),
    ),
    el(
      'div',
      { class: 'actions' },
      commandButton('Swap', 'swapCheckpoints'),
      !model.cannotRun && commandButton('Evaluate', 'evaluate'),
      commandButton('Report…', 'exportReport'),
    ),
  ];
}

/** For a tensor that has no figures: how it differs. */
export function statusBadge({ compared }: Checkpoint, name: string): HTMLElement | undefined {
  const { status, other } = compared.get(name) ?? {};
  const shape = status === 'reshaped' && other ? ` to ${formatShape(other)}` : '';
  return status && el('span', { class: 'badge', testid: 'layer-status', 'data-status': status }, `${status}${shape}`);
}

/** Why a tensor has no picture of its change, or none of a mask. */
export function explainDifference({ compared, tensors, layers }: Checkpoint, name: string): HTMLElement {
  const tensor = compared.get(name);
  if (!tensor) return notice('Comparing…');
  if (layers.has(name)) return notice('No mask', 'This tensor has hardly any zeros in B.');
  const shapes = [tensors.get(name), tensor.other].map((side) => side && formatShape(side));
  const texts = {
    same: ['The same in both', 'Every value is equal.'],
    changed: ['Changed', `${formatInteger(tensor.changed)} values are counted as changed, but cannot be read.`],
    reshaped: ['Reshaped', `It is ${shapes[0]} in A and ${shapes[1]} in B, so its values do not pair up.`],
    added: ['Added', 'Only B has this tensor.'],
    removed: ['Removed', 'Only A has this tensor.'],
  } as const;
  const [title, detail] = texts[tensor.status];
  return notice(title, detail);
}

/** In the place of the chart, when no tensor has an error. */
export function noDifferences({ state }: Checkpoint): HTMLElement {
  return state.comparison?.tensors
    ? notice('No values differ', 'Tensors of the same name and shape are equal in both.')
    : notice('Comparing…');
}
