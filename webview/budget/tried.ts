// The budgets that were applied, with their measured quality beside the dense model's.
import { describeStep, measureOf } from '../../src/protocol/format';
import type { BudgetState } from '../../src/protocol/plan';
import { commandButton } from '../common/checkpoint';
import { type Child, el } from '../common/dom';

function row({ step, evaluation, present }: BudgetState['tried'][number], canRun: boolean): HTMLElement {
  const name = el('th', { scope: 'row' }, describeStep(step), present && el('span', { class: 'badge' }, 'applied'));
  if (!evaluation?.compressed) {
    const action = present && canRun ? commandButton('Evaluate', 'evaluate') : 'not measured';
    return el('tr', { testid: 'tried' }, name, el('td', { class: 'muted' }, action));
  }
  const { dense, compressed } = evaluation;
  const { name: measure, figure, basis } = measureOf(compressed);
  const beside = 'distance' in dense ? '' : ` · dense ${measureOf(dense).figure}`;
  return el(
    'tr',
    { testid: 'tried' },
    name,
    el('td', { testid: 'tried-quality' }, `${measure} `, el('strong', {}, figure), beside),
    el('td', { class: 'muted' }, basis),
  );
}

export function triedTable(tried: BudgetState['tried'], canRun: boolean): Child[] {
  return [tried.length > 0 && el('table', {}, el('tbody', {}, ...tried.map((entry) => row(entry, canRun))))];
}
