import { basename } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import * as vscode from 'vscode';
import type { Curves } from '../protocol/plan';
import type { Calibration, DataSource, Recipe, Step } from '../protocol/recipe';
import type { Evaluation, LayerState, LayerStatistics, ModelSummary, SensitivityReport } from '../protocol/reports';
import { RequestCancelled } from '../protocol/rpc';
import type { DocumentState } from '../protocol/webview';
import type { Engine } from './engine';
import { asText, log, showError, showWarnings } from './messages';
import { Work, type WorkOptions } from './work';

/** The step log at one point of the undo history, with what the engine made of it. */
interface Revision {
  recipe: Recipe;
  /** Absent until the steps have been run, as after reopening. */
  layers?: LayerState[];
  evaluation?: Evaluation;
}

interface EditOptions extends WorkOptions {
  /** Whether it adds a whole-model method. */
  readonly trains?: boolean;
}

/** A changed log that has begun to run. */
export interface RunningEdit {
  readonly recipe: Recipe;
  readonly title: string;
  readonly canStopEarly?: boolean;
  readonly done: Promise<unknown>;
}

/** What is known of the dense model under one calibration. */
interface Measurements {
  statistics: LayerStatistics[];
  sensitivity?: SensitivityReport;
  curves?: Curves;
}

function describeCalibration({ path, stats, samples, length }: Calibration, model?: ModelSummary): string {
  if (stats) return basename(stats);
  if (!path && model?.input !== 'text') return 'none chosen';
  const size = samples && length ? `, ${samples} × ${length} tokens` : samples ? `, ${samples} samples` : '';
  return `${path ? basename(path) : 'built-in text'}${size}`;
}

/** A checkpoint that is never written, and a log of steps over it. */
export class CheckpointDocument implements vscode.CustomDocument {
  model?: ModelSummary;
  /** Why the checkpoint could not be opened. */
  failure?: string;
  selected?: string;
  /** The data of the last evaluation. */
  evaluatedOn?: DataSource;
  readonly work: Work;
  private revision: Revision;
  private readonly measured = new Map<string, Measurements>();
  /** Edits run one after another, so that each builds on the one before. */
  private edits: Promise<unknown> = Promise.resolve();

  private readonly changed = new vscode.EventEmitter<'model' | 'state'>();
  readonly onDidChange = this.changed.event;
  private readonly edited = new vscode.EventEmitter<Omit<vscode.CustomDocumentEditEvent, 'document'>>();
  readonly onDidEdit = this.edited.event;
  private readonly editing = new vscode.EventEmitter<RunningEdit>();
  readonly onWillEdit = this.editing.event;
  readonly disposables: vscode.Disposable[] = [];

  constructor(
    readonly uri: vscode.Uri,
    recipe: Recipe,
    readonly engine: Engine,
  ) {
    this.work = new Work(engine);
    this.revision = { recipe };
  }

  get recipe(): Recipe {
    return this.revision.recipe;
  }

  /** False while the log holds steps that have not been run. */
  get isApplied(): boolean {
    return this.revision.layers !== undefined || this.recipe.steps.length === 0;
  }

  /** Those of the present calibration. Keep the object across a request, since the calibration may change. */
  get measurements(): Measurements {
    const key = JSON.stringify(this.recipe.calibration);
    const measurements = this.measured.get(key) ?? { statistics: [] };
    this.measured.set(key, measurements);
    return measurements;
  }

  get state(): DocumentState {
    const { layers = [], evaluation } = this.revision;
    const calibration = describeCalibration(this.recipe.calibration, this.model);
    return { selected: this.selected, layers, evaluation, calibration, ...this.measurements };
  }

  refresh(): void {
    this.changed.fire('state');
  }

  select(tensor: string): void {
    if (tensor === this.selected || !this.model?.tensors.some(({ name }) => name === tensor)) return;
    this.selected = tensor;
    this.refresh();
  }

  /** Takes the checkpoint as it now is on disk, and forgets all that was computed from it before. */
  setModel(model: ModelSummary | undefined, failure?: string): void {
    Object.assign(this, { model, failure });
    this.measured.clear();
    this.revision = { recipe: this.recipe };
    const tensors = model?.tensors ?? [];
    const keeps = tensors.some(({ name }) => name === this.selected);
    if (!keeps) this.selected = (tensors.find(({ compressible }) => compressible) ?? tensors[0])?.name;
    this.changed.fire('model');
  }

  /** Replaces the log without an entry in the undo history, as Revert does. */
  reset(recipe: Recipe): void {
    this.work.cancel();
    this.revision = { recipe };
    this.refresh();
  }

  /** Runs the steps that have been loaded but not run. */
  async replay(): Promise<void> {
    const revision = this.revision;
    if (this.isApplied) return;
    const { layers, warnings, steps } = await this.work.run(
      'apply',
      { recipe: revision.recipe },
      { title: 'Running the saved steps' },
    );
    revision.layers = layers;
    if (steps) revision.recipe = { ...revision.recipe, steps };
    for (const warning of warnings) log.warn(warning);
    this.refresh();
  }

  /** Runs a changed log and makes it one entry of the undo history. If it fails or is cancelled, nothing changes. */
  edit(change: (recipe: Recipe) => Recipe, options: EditOptions): Promise<void> {
    const done = this.edits.then(() => this.applyEdit(change(this.recipe), options));
    this.edits = Promise.allSettled([done]);
    return done;
  }

  private async applyEdit(recipe: Recipe, options: EditOptions): Promise<void> {
    const before = this.revision;
    const changedAt = recipe.steps.findIndex((step, index) => step !== before.recipe.steps[index]);
    const seenSteps =
      recipe.calibration !== before.recipe.calibration ? 0 : changedAt < 0 ? recipe.steps.length : changedAt;
    const done = this.work.run('apply', { recipe, seenSteps, trains: options.trains }, options);
    this.editing.fire({ recipe, title: options.title, canStopEarly: options.canStopEarly, done });
    const applied = await done;
    const { layers, warnings, stopAfter, worse } = applied;
    if (this.revision !== before) throw new RequestCancelled();
    // Views know the steps that they added by identity, so those that `auto` left alone stay the same objects.
    const own = (step: Step, index: number): Step =>
      isDeepStrictEqual(step, recipe.steps[index]) ? recipe.steps[index] : step;
    const steps = (applied.steps?.map(own) ?? recipe.steps).map((step, index, { length }) =>
      stopAfter && index === length - 1 ? { ...step, stopAfter } : step,
    );
    const after: Revision = { recipe: { ...recipe, steps }, layers };
    const model = this.model;
    const moveTo = (revision: Revision) => (): Promise<void> | undefined => {
      this.work.cancel();
      // Results made before the checkpoint changed on disk are of other weights.
      this.revision = this.model === model ? revision : { recipe: revision.recipe };
      this.refresh();
      return this.isApplied ? undefined : this.replay().catch(showError);
    };
    this.revision = after;
    this.edited.fire({ label: options.title, undo: moveTo(before), redo: moveTo(after) });
    this.refresh();
    showWarnings(warnings.filter((warning) => !(worse && warning.startsWith(worse))));
    if (worse) this.offerStart(steps.at(-1), worse).catch(showError);
  }

  /** The results are cached, so going back to the start of a step that trained takes no work. */
  private async offerStart(trained: Step | undefined, warning: string): Promise<void> {
    log.warn(warning);
    const title = 'Keep the Start';
    const choice = await vscode.window.showWarningMessage(asText(warning), title);
    if (choice !== title || !this.recipe.steps.some((step) => step === trained)) return;
    const reverting = (step: Step): Step => (step === trained ? { ...step, revertIfWorse: true } : step);
    await this.edit((recipe) => ({ ...recipe, steps: recipe.steps.map(reverting) }), { title });
  }

  async evaluate(data: DataSource): Promise<Evaluation> {
    const revision = this.revision;
    revision.evaluation = await this.work.run('evaluate', { recipe: revision.recipe, data }, { title: 'Evaluating' });
    this.evaluatedOn = data;
    this.refresh();
    return revision.evaluation;
  }

  dispose(): void {
    for (const disposable of [...this.disposables, this.work, this.changed, this.editing, this.edited])
      disposable.dispose();
  }
}
