// What the solver worker can be asked. It keeps no document: each request carries the recipe that it is about.
import type { CompareRequests } from './compare';
import type { PlanRequests } from './plan';
import type { DataSource, Recipe, Step } from './recipe';
import type {
  Estimate,
  Evaluation,
  ExportChoice,
  LayerReport,
  LayerStatistics,
  MethodInfo,
  ModelState,
  ModelSummary,
  SensitivityReport,
  TensorDiff,
} from './reports';

export const PROVIDERS = ['cpu', 'cuda', 'dml', 'coreml', 'webgpu'] as const;

/** Given to a worker when it starts, as its `workerData`. */
export interface EngineSettings {
  /** The folder for statistics and results; the user's cache folder if absent. */
  cache?: string;
  cacheLimitBytes?: number;
  /** By default, three quarters of the machine's memory. */
  maxMemoryBytes?: number;
  threads?: number;
  /** For a child process: it gives way to other work, such as the editor and its tiles. */
  background?: boolean;
  /** The ONNX Runtime execution provider that runs models. Solvers always run on the CPU. */
  provider?: (typeof PROVIDERS)[number];
}

export interface ClusterSettings {
  /** redis://… or rediss://… */
  queue: string;
  /** The folder through which tensors travel. */
  shared: string;
  caFile?: string;
  password?: string;
  /** How long Redis or a worker may be gone before it is given up. */
  timeoutSeconds?: number;
}

export interface ExportTarget {
  path: string;
  /** By default the checkpoint's own. */
  format?: string;
  /** Makes the format's own grid the default of the recipe's quantizers. */
  solveOnGrid?: boolean;
}

export interface SolverRequests extends CompareRequests, PlanRequests {
  /**
   * Runs the steps that are not cached yet. A recipe that cannot run is refused before any work. The first
   * `seenSteps` do not repeat their warnings. `trains` says that a new step runs the whole model, even for one layer.
   */
  apply: { params: { recipe: Recipe; seenSteps?: number; trains?: boolean }; result: ModelState };
  /** The cost of the steps that are not cached. Refuses what `apply`, or `export` to the target, would. */
  estimate: { params: { recipe: Recipe; target?: ExportTarget }; result: Estimate };
  /** Computes again a result or a statistic of the recipe that a view did not find in the cache. */
  restore: { params: { recipe: Recipe; handle: string }; result: { warnings: string[] } };
  /** The dense model's statistics, at least for `layers` (all if absent). Returns every one that is cached. */
  calibrate: {
    params: { recipe: Recipe; layers?: string[]; cachedOnly?: boolean };
    result: { layers: LayerStatistics[]; warnings: string[] };
  };
  /** Tries `step` (by default Wanda at 50%) on each layer of the dense model alone. */
  sensitivity: {
    params: {
      recipe: Recipe;
      step?: Partial<Step>;
      thorough?: boolean;
      fisher?: boolean;
      cachedOnly?: boolean;
      unasked?: boolean;
    };
    result: SensitivityReport;
  };
  /** Compares with the recipe's own checkpoint, or with the checkpoint `dense`. */
  evaluate: { params: { recipe: Recipe; data: DataSource; dense?: string }; result: Evaluation };
  writeStatistics: {
    params: { recipe: Recipe; layers?: string[]; path: string };
    result: { layers: string[]; warnings: string[] };
  };
  diff: { params: { a: string; b: string }; result: { tensors: TensorDiff[]; warnings: string[] } };
  /** Every format, the checkpoint's own first. */
  exportChoices: { params: { recipe: Recipe }; result: { choices: ExportChoice[]; warnings: string[] } };
  /** Applies the recipe and writes the result. */
  export: {
    params: { recipe: Recipe; target: ExportTarget };
    result: { layers: LayerReport[]; warnings: string[] } & Pick<ModelState, 'steps'>;
  };
}

/** Quick requests. Both workers serve them; ask the view worker, which is never busy for long. */
export interface DocumentRequests {
  inspect: { params: { path: string }; result: ModelSummary };
  methods: { params: Record<string, never>; result: MethodInfo[] };
  /** Validates a recipe file and makes its paths absolute. */
  readRecipe: { params: { path: string }; result: Recipe };
  /** Writes atomically, with paths relative to the file. */
  writeRecipe: { params: { recipe: Recipe; path: string }; result: null };
}
