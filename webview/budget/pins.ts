// Pins the selected layer, its block or its kind at a level, and lists the pins.
import { BIT_LEVELS, describeLevel, SPARSITY_LEVELS } from '../../src/protocol/levels';
import type { BudgetBasis, BudgetChoices } from '../../src/protocol/plan';
import type { Level, Pin } from '../../src/protocol/recipe';
import type { TensorSummary } from '../../src/protocol/reports';
import type { Checkpoint } from '../common/checkpoint';
import { type Child, Content, el } from '../common/dom';
import { shortName } from '../common/format';
import { dropdown } from '../common/toolkit';
import { labelled } from './controls';

type Kind = BudgetChoices['kind'];

const FREE = 'not pinned';
const LEVELS: Record<Kind, Level[]> = {
  sparsity: [{}, ...SPARSITY_LEVELS, { pattern: '2:4' }],
  size: [{}, ...BIT_LEVELS],
};

interface Scope {
  label: string;
  has(other: TensorSummary): boolean;
}

function scopesOf({ name, block, role }: TensorSummary): Scope[] {
  const alone: Scope = { label: shortName(name), has: (other) => other.name === name };
  const kin: Scope = { label: `all ${role} layers`, has: (other) => other.role === role };
  return block === undefined
    ? [alone, kin]
    : [alone, kin, { label: `block ${block}`, has: (other) => other.block === block }];
}

export class Pins {
  /** For each kind of budget, by the label of their scope, the latest last. */
  private readonly pins: Record<Kind, Map<string, { names: string[]; level: Level }>> = {
    sparsity: new Map(),
    size: new Map(),
  };
  private readonly choosers = new Content(el('div', { class: 'pin-choosers' }));
  private readonly chips = new Content(el('div', { class: 'chips pin-list', role: 'group', 'aria-label': 'Pins' }));
  readonly element = this.choosers.element;
  /** Apart from `element`, so that a pin which makes the budget impossible can still be removed. */
  readonly list = this.chips.element;
  /** Counts the pins that were removed in the list, which the dropdowns do not know of. */
  private removals = 0;

  constructor(private readonly changed: () => void) {}

  of(kind: Kind, { layers }: BudgetBasis): Pin[] {
    const taken = new Set(layers.map(({ name }) => name));
    return [...this.pins[kind].values()].flatMap(({ names, level }) =>
      names.filter((name) => taken.has(name)).map((name) => ({ layers: name, ...level })),
    );
  }

  private chooser({ model }: Checkpoint, kind: Kind, { label, has }: Scope, index: number): Child {
    const pins = this.pins[kind];
    const levels = new Map(LEVELS[kind].map((level) => [describeLevel(level), level]));
    const choices = Object.fromEntries([FREE, ...levels.keys()].map((text) => [text, text]));
    const pinned = pins.get(label)?.level;
    const attributes = { 'aria-label': `Pin ${label}`, testid: `pin-${index}`, position: 'above' };
    return labelled(
      label,
      dropdown(attributes, choices, pinned ? describeLevel(pinned) : FREE, (text) => {
        const level = levels.get(text);
        pins.delete(label);
        if (level) pins.set(label, { level, names: model.tensors.filter(has).map(({ name }) => name) });
        this.changed();
      }),
    );
  }

  private chip(kind: Kind, label: string, level: Level): Child {
    const text = `${label}: ${describeLevel(level)}`;
    const chip = el(
      'button',
      { class: 'chip', testid: 'pin', title: 'Unpin', 'aria-label': `Unpin ${text}` },
      `${text} ✕`,
    );
    chip.addEventListener('click', () => {
      this.pins[kind].delete(label);
      this.removals++;
      this.changed();
    });
    return chip;
  }

  show(checkpoint: Checkpoint, kind: Kind): void {
    const { selected } = checkpoint;
    const scopes = selected?.compressible ? scopesOf(selected) : [];
    this.choosers.update([kind, selected?.name, this.removals], () =>
      scopes.length > 0
        ? scopes.map((scope, index) => this.chooser(checkpoint, kind, scope, index))
        : [el('p', { class: 'muted' }, 'Select a layer to pin it.')],
    );
    const pins = [...this.pins[kind]];
    this.list.hidden = pins.length === 0;
    this.chips.update([kind, pins], () => [
      el('span', { class: 'muted' }, 'Pinned'),
      ...pins.map(([label, { level }]) => this.chip(kind, label, level)),
    ]);
  }
}
