// Budget: a tab of its own for a document. The page previews allocations; this measures for it, and applies them.
import * as vscode from 'vscode';
import { describeStep, titleOf } from '../../protocol/format';
import type { Budget, BudgetChoices, BudgetState } from '../../protocol/plan';
import type { Step } from '../../protocol/recipe';
import type { Evaluation, MethodInfo } from '../../protocol/reports';
import { RequestCancelled } from '../../protocol/rpc';
import type { FromWebview } from '../../protocol/webview';
import { Control } from '../../protocol/worker-client';
import { evaluate, lacksData } from '../commands/calibration';
import { confirmed } from '../commands/compress';
import { type Command, documentOf, type OpenDocument, refuse, type Services } from '../commands/context';
import { setting } from '../engine';
import { findStatistics } from '../measure';
import { messageOf, showError } from '../messages';
import { WebviewLink } from '../webview';
import { methodsFor } from './curves';

const panels = new Map<OpenDocument, vscode.WebviewPanel>();

class BudgetPanel {
  private readonly link: WebviewLink;
  private choices: BudgetChoices;
  private measured: Pick<BudgetState, 'basis' | 'secondsToMeasure' | 'lacksData' | 'failure' | 'warnings'> = {
    warnings: [],
  };
  private measuredFor?: string;
  private tried: { step: Step; evaluation?: Evaluation }[] = [];
  /** Of the request whose answer is shown. */
  private control = new Control();

  constructor(
    private readonly services: Services,
    private readonly document: OpenDocument,
    private readonly methods: readonly MethodInfo[],
    panel: vscode.WebviewPanel,
  ) {
    const { context, documents } = services;
    this.choices = { kind: 'sparsity', method: this.firstMethod('sparsity'), allocate: 'uniform' };
    this.link = new WebviewLink(panel.webview, 'budget', context.extensionUri, documents, () => document);
    const listeners = vscode.Disposable.from(
      this.link,
      panel.webview.onDidReceiveMessage((message) => this.receive(message)),
      panel.onDidChangeViewState(() => panel.active && documents.activate(document)),
      document.work.onDidChange(() => this.link.update('activity')),
      document.onDidChange((what) => {
        if (what === 'model') Object.assign(this, { measuredFor: undefined, tried: [] });
        this.link.update(what);
        this.follow();
      }),
    );
    panel.onDidDispose(() => {
      this.control.cancel();
      listeners.dispose();
    });
    this.follow();
  }

  private offered(kind: BudgetChoices['kind']): MethodInfo[] {
    return methodsFor(this.methods, kind === 'size' ? { bits: 4 } : { sparsity: 0.5 });
  }

  /** The first that uses H, or without data the first that reads the weights alone. */
  private firstMethod(kind: BudgetChoices['kind']): string {
    const need = lacksData(this.document) ? 'weights' : 'gram';
    const offered = this.offered(kind);
    return (offered.find(({ needs }) => needs.at(-1) === need) ?? offered[0]).id;
  }

  private stepFor(budget: Budget): Step {
    const { method, allocate, kind, groupSize } = this.choices;
    return { methods: [method], ...budget, groupSize: (kind === 'size' && groupSize) || undefined, allocate };
  }

  private show(): void {
    const { choices, document } = this;
    const methods = Object.fromEntries(this.offered(choices.kind).map(({ id, title }) => [id, title]));
    const tried = this.tried.map((entry) => ({ ...entry, present: entry.step === document.recipe.steps.at(-1) }));
    this.link.post({ type: 'budget', budget: { ...this.measured, choices, methods, tried } });
  }

  /** Notes the present step's quality, and finds the basis anew if anything that it depends on has changed. */
  private follow(): void {
    const { recipe, state, failure } = this.document;
    if (failure) return;
    const present = this.tried.find(({ step }) => step === recipe.steps.at(-1));
    if (present) present.evaluation = state.evaluation;
    const causes = JSON.stringify([this.choices, recipe.calibration]);
    if (causes === this.measuredFor) this.show();
    else void this.findBasis(false);
    this.measuredFor = causes;
  }

  /** Unless `asked`, it measures only what is quick. */
  private async findBasis(asked: boolean): Promise<void> {
    const { document, choices } = this;
    const control = new Control();
    const show = (measured: Partial<BudgetState>): void => {
      if (control !== this.control) return;
      this.measured = { warnings: [], ...measured };
      this.show();
    };
    this.control.cancel();
    this.control = control;
    show({});
    const needs = this.methods.find(({ id }) => id === choices.method)?.needs ?? [];
    if (lacksData(document) && (choices.allocate !== 'uniform' || needs.length > 1)) return show({ lacksData: true });
    // A basis is the same for every size.
    const params = { recipe: document.recipe, step: this.stepFor(choices.kind === 'size' ? { size: 1 } : {}) };
    let secondsToMeasure: number | undefined;
    try {
      const cached = await document.engine.solver.call('budgetBasis', { ...params, cachedOnly: true }, control);
      if (cached.basis) return show(cached);
      secondsToMeasure = cached.secondsLeft;
      if (!asked && secondsToMeasure > setting<number>('measureOnOpenSeconds')) return show({ secondsToMeasure });
      show(await document.work.run('budgetBasis', params, { title: `Measuring for ${choices.allocate}`, control }));
      await findStatistics(document);
    } catch (error) {
      show(error instanceof RequestCancelled ? { secondsToMeasure } : { failure: messageOf(error) });
    }
  }

  /** The step takes the place of the one applied just before, so that trying budgets in turn does not pile them up. */
  private async apply(budget: Budget): Promise<void> {
    const { document } = this;
    const step: Step = { ...this.stepFor(budget), fromDense: true };
    const title = `Apply ${describeStep(step)}`;
    const withStep = ({ steps, ...recipe }: typeof document.recipe): typeof document.recipe => {
      const replaces = this.tried.some((earlier) => earlier.step === steps.at(-1));
      return { ...recipe, steps: [...(replaces ? steps.slice(0, -1) : steps), step] };
    };
    if (!(await confirmed(document, withStep(document.recipe), title, false))) return;
    await document.edit(withStep, { title });
    this.tried.unshift({ step });
    this.show();
    await findStatistics(document);
    if (document.evaluatedOn) await document.evaluate(document.evaluatedOn);
    else if (!document.model.cannotRun) await evaluate(this.services, { document });
  }

  private receive(message: FromWebview): void {
    if (message.type === 'ready') this.show();
    else if (message.type === 'measureBudget') void this.findBasis(true);
    else if (message.type === 'applyBudget') this.apply(message.budget).catch(showError);
    else if (message.type === 'chooseBudget') {
      const { kind = this.choices.kind } = message.choices;
      const method = kind === this.choices.kind ? this.choices.method : this.firstMethod(kind);
      this.choices = { ...this.choices, method, ...message.choices };
      this.follow();
    }
  }
}

export const planBudget: Command = async (services, argument) => {
  const document = documentOf(services, argument);
  if (document.state.comparison) refuse('Open one of the two checkpoints to plan its compression.');
  const methods = await services.engine.methods();
  if (panels.has(document)) return panels.get(document)?.reveal();
  const title = `Budget: ${titleOf(document.model.path)}`;
  const panel = vscode.window.createWebviewPanel('sparselens.budget', title, vscode.ViewColumn.Active, {
    retainContextWhenHidden: true,
  });
  panels.set(document, panel);
  panel.onDidDispose(() => panels.delete(document));
  document.disposables.push(panel);
  new BudgetPanel(services, document, methods, panel);
};
