// What kind of budget, which method, and how it is shared out.
import type { BudgetChoices, BudgetState } from '../../src/protocol/plan';
import { type Child, Content, el } from '../common/dom';
import { post } from '../common/host';
import { dropdown } from '../common/toolkit';
import { ChoiceBar } from '../editor/choice-bar';

const KINDS = { sparsity: 'Sparsity', size: 'Size' };
const ALLOCATIONS = { uniform: 'uniform', owl: 'owl', dp: 'dp', rmi: 'rmi' };
const MEANINGS = {
  uniform: 'Every layer gets the same.',
  owl: 'Blocks with more outliers keep more.',
  dp: "The least damage in all, by each layer's measured curve.",
  rmi: 'Blocks that resemble the others keep less.',
};
const GROUPS = { 0: 'a whole row', 32: '32 weights', 64: '64 weights', 128: '128 weights' };

const choose = (choices: Partial<BudgetChoices>): void => post({ type: 'chooseBudget', choices });

export function labelled(label: string, control: Child): HTMLElement {
  return el('div', { class: 'labelled' }, el('span', { class: 'muted', 'aria-hidden': 'true' }, label), control);
}

export class Controls {
  private readonly kinds = new ChoiceBar('kind', 'Kind of budget', KINDS, (kind) => choose({ kind }));
  private readonly method = new Content(el('div', { class: 'method' }));
  private readonly allocations = new ChoiceBar('allocate', 'Allocation', ALLOCATIONS, (allocate) =>
    choose({ allocate }),
  );
  private readonly meaning = el('span', { class: 'meaning muted' });
  readonly element = el(
    'div',
    { class: 'budget-controls' },
    labelled('Budget', this.kinds.element),
    this.method.element,
    labelled('Allocation', this.allocations.element),
    this.meaning,
  );

  show({ choices: { kind, method, allocate, groupSize = 0 }, methods }: BudgetState): void {
    this.kinds.show(kind, () => false);
    this.allocations.show(allocate, () => false);
    this.meaning.textContent = MEANINGS[allocate];
    this.method.update([kind], () => [
      labelled(
        'Method',
        dropdown({ 'aria-label': 'Method', testid: 'budget-method' }, methods, method, (id) => choose({ method: id })),
      ),
      kind === 'size' &&
        labelled(
          'One scale for',
          dropdown<string>(
            { 'aria-label': 'One scale for', testid: 'budget-groups' },
            GROUPS,
            String(groupSize),
            (size) => choose({ groupSize: Number(size) }),
          ),
        ),
    ]);
  }
}
