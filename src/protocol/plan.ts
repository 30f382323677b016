// Sensitivity curves and budgets: their requests, and the messages of the Budget page.
import type { Level, Pin, Recipe, Step } from './recipe';
import type { Evaluation, SensitivityReport } from './reports';

export interface LayerCurve {
  name: string;
  /** One for each level; null where it is not measured, or where the level does not fit the layer. */
  curve: (number | null)[];
  /** Likewise. It stays null for a measure of the model's output. */
  bitsPerWeight: (number | null)[];
}

export interface Curves extends Pick<SensitivityReport, 'measure' | 'secondsLeft'> {
  /** The ids of the methods that were tried, joined by commas. */
  method: string;
  levels: Level[];
  layers: LayerCurve[];
}

/** A layer's curve so far, whenever it has gained a point. */
export type PlanEvent = { kind: 'curve'; layer: LayerCurve };

export interface BudgetLayer {
  name: string;
  weights: number;
  /** As the checkpoint stores it. */
  bytes: number;
  /** Its index in `BudgetBasis.ranks`. */
  block: number;
  /** The same for layers that must keep one quantization scheme. */
  scheme: string;
  /** What a unit of the layer's own error does to the model's output. */
  damagePerError?: number;
}

/** All that an allocation needs to be measured. It depends on neither the budget nor the pins. */
export interface BudgetBasis {
  allocate: Exclude<Step['allocate'], 'global' | undefined>;
  layers: BudgetLayer[];
  /** The bytes of all other tensors. */
  otherBytes: number;
  /** For owl, each block's share of outliers; for rmi, its redundancy. */
  ranks?: number[];
  /** For dp, and for any size. */
  curves?: Curves;
}

/** A sparsity, a pattern or a size. Here a pin names one layer. */
export type Budget = Pick<Step, 'sparsity' | 'pattern' | 'size' | 'pins'>;

export interface Allocation {
  layers: { name: string; level: Level; pinned: boolean }[];
  /** Of all these layers together. */
  sparsity: number;
  /** For a size: the bytes of the whole model. */
  bytes?: number;
  /** For dp: the estimated damage, as a share of that of the uniform allocation. */
  damageShare?: number;
}

export interface PlanRequests {
  /** Tries `step` at each level on each layer of the dense model alone. */
  curves: {
    params: {
      recipe: Recipe;
      step?: Partial<Step>;
      levels: Level[];
      thorough?: boolean;
      fisher?: boolean;
      cachedOnly?: boolean;
    };
    result: Curves & { warnings: string[] };
  };
  /** With `cachedOnly`, the basis is absent if any of it is still to be measured. */
  budgetBasis: {
    params: { recipe: Recipe; step: Step; cachedOnly?: boolean };
    result: { basis?: BudgetBasis; secondsLeft: number; warnings: string[] };
  };
}

/** Served by the view worker, since it measures nothing. */
export interface PreviewRequests {
  shareOut: { params: { basis: BudgetBasis; budget: Budget }; result: Allocation };
  /** The least and the most bytes that the model can take. */
  sizeRange: { params: { basis: BudgetBasis; pins: Pin[] }; result: [number, number] };
}

/** What the Budget page has chosen, apart from the budget itself. */
export interface BudgetChoices {
  kind: 'sparsity' | 'size';
  method: string;
  allocate: BudgetBasis['allocate'];
  /** 0 for a whole row. */
  groupSize?: number;
}

export interface BudgetState {
  choices: BudgetChoices;
  /** The titles of the methods that take this kind of budget, by id. */
  methods: Record<string, string>;
  basis?: BudgetBasis;
  /** Set if the basis waits for the user to ask for it: how long that would take. */
  secondsToMeasure?: number;
  lacksData?: boolean;
  failure?: string;
  warnings: string[];
  /** What was applied from the page, the latest first. */
  tried: { step: Step; evaluation?: Evaluation; present: boolean }[];
}

export type ToBudget = { type: 'budget'; budget: BudgetState };

export type FromBudget =
  | { type: 'chooseBudget'; choices: Partial<BudgetChoices> }
  | { type: 'measureBudget' }
  | { type: 'applyBudget'; budget: Budget };
