// Comparisons: of two continuations of a prompt, of methods on a layer, of two checkpoints. And the report.
import type { DataSource, Recipe, Step } from './recipe';
import type { Evaluation, LayerState, TensorDiff, TensorSummary } from './reports';

export interface Choice {
  text: string;
  probability: number;
}

/** What the two models expected at one place, given the tokens before it. Each pair is [dense, compressed]. */
interface Prediction {
  /** KL(dense ‖ compressed), in nats. */
  kl: number;
  /** Of the token that stands there. */
  probabilities: [number, number];
  choices: [Choice[], Choice[]];
}

export interface Token {
  id: number;
  /** Empty for a token that ends inside a character; the one that completes it has all of it. */
  text: string;
  /** Absent until the token is scored, for the first one, and if nothing is compressed. */
  prediction?: Prediction;
}

export interface Continuations {
  prompt: Token[];
  dense: Token[];
  /** Absent if nothing is compressed. */
  compressed?: Token[];
}

export const MOST_NEW_TOKENS = 128;

/** What the methods are compared at. */
export type Setting = Pick<Step, 'pattern' | 'sparsity' | 'bits' | 'groupSize' | 'rank'>;

/** One method at one setting. */
export interface Trial {
  id: string;
  /** The method's title, and the setting in words. */
  title: string;
  setting: string;
  /** What applies it. */
  step: Step;
  estimatedSeconds: number;
  /** Once it has run. */
  state?: Omit<LayerState, 'curve'>;
  failure?: string;
}

export interface Trials {
  trials: Trial[];
  /** The methods that take one of the settings, but cannot run here. */
  refused: { title: string; reason: string }[];
  /** For each two trials with masks: the share of the smaller set of kept weights that the other keeps too. */
  overlap: { ids: string[]; shares: number[][] };
  /** The id of the one that is being solved. */
  running?: string;
}

export interface ComparedTensor extends TensorDiff {
  /** As the second checkpoint has it; absent if it was removed. */
  other?: TensorSummary;
}

export interface CheckpointComparison {
  tensors: ComparedTensor[];
  /** The second checkpoint's changed tensors, as results of the first's. Draw them with `LayerRef.other`. */
  layers: LayerState[];
}

export const REPORT_FORMATS = ['html', 'csv', 'png'] as const;
export const MODEL_VIEWS = ['map', 'chart'] as const;
export const LAYER_VIEWS = [
  'weights',
  'dense',
  'mask',
  'error',
  'change',
  'nowag',
  'magnitude',
  'wanda',
  'obs',
] as const;
export type LayerView = (typeof LAYER_VIEWS)[number];

/** Instead of the recipe's steps, a second checkpoint. With `calibrated`, its errors are those of the output. */
interface Against {
  other?: string;
  calibrated?: boolean;
}

export interface ReportRequest extends Against {
  recipe: Recipe;
  /** Its ending names the format. */
  path: string;
  /** For HTML: the quality, or the data to measure it on. */
  evaluation?: Evaluation;
  data?: DataSource;
  /** For PNG: by default the map, or the error of the layer. A layer's view is by default of the worst one. */
  view?: LayerView | (typeof MODEL_VIEWS)[number];
  layer?: string;
  /** The export that the report describes, if its format has set the defaults of the steps. */
  exported?: { path: string; format?: string; solveOnGrid?: boolean };
  /** Only refuses what cannot be written. */
  checkOnly?: boolean;
}

export interface CompareRequests {
  /** Continues a text greedily with both models. Sends `continuations` events on the way. */
  comparePrompt: {
    params: { recipe: Recipe; other?: string; prompt: string; tokens: number };
    result: Continuations & { warnings: string[] };
  };
  /**
   * Lists what can run on a layer after the recipe's steps, and runs the trials whose ids are in `run`. Sends `trials`
   * events on the way.
   */
  compareMethods: {
    params: { recipe: Recipe; tensor: string; settings: Setting[]; run?: string[] };
    result: Trials & { warnings: string[] };
  };
  compareCheckpoints: {
    params: { recipe: Recipe; other: string; calibrated?: boolean };
    result: CheckpointComparison & { warnings: string[] };
  };
  report: { params: ReportRequest; result: { path: string; warnings: string[] } };
}

export type CompareEvent = ({ kind: 'continuations' } & Continuations) | ({ kind: 'trials' } & Trials);

/** The prompt of a document, as the Dense vs Sparse panel shows it. */
export interface PromptState {
  text: string;
  running: boolean;
  continuations?: Continuations;
  /** The steps have changed since. */
  stale?: boolean;
  failure?: string;
}

export interface MethodsState {
  tensor: TensorSummary;
  settings: Setting[];
  /** The layer's result that the methods can build on, in words, and whether they do. */
  basis?: string;
  buildOn: boolean;
  /** Absent while the first list is on its way. */
  listed?: Trials;
  running: boolean;
  /** The id of the trial that is the layer's present result. */
  applied?: string;
  failure?: string;
}

export type ToComparison = { type: 'prompt'; prompt: PromptState } | { type: 'methods'; methods: MethodsState };

export type FromComparison =
  | { type: 'continue'; text: string; tokens: number }
  | { type: 'listTrials'; settings: Setting[]; buildOn: boolean }
  | { type: 'runTrials'; ids: string[] }
  | { type: 'applyTrial'; id: string }
  /** Ends the page's own work. */
  | { type: 'stop' };
