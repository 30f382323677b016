// Compare Methods: a tab of its own for one layer of a document.
import * as vscode from 'vscode';
import type { CompareRequests, MethodsState, Setting } from '../../protocol/compare';
import { describeStep, methodName, shortName } from '../../protocol/format';
import type { Step } from '../../protocol/recipe';
import type { LayerState, TensorSummary } from '../../protocol/reports';
import { RequestCancelled } from '../../protocol/rpc';
import type { FromWebview } from '../../protocol/webview';
import { Control } from '../../protocol/worker-client';
import { restoreFor } from '../cache';
import { chooseCalibration, lacksData } from '../commands/calibration';
import { type Command, documentOf, layersOf, type OpenDocument, refuse, type Services } from '../commands/context';
import { findStatistics } from '../measure';
import { messageOf, showError, showWarnings } from '../messages';
import { WebviewLink } from '../webview';

const SETTINGS_KEY = 'compareSettings';

const panels = new Set<MethodsPanel>();

class MethodsPanel {
  readonly panel: vscode.WebviewPanel;
  private readonly link: WebviewLink;
  private state: MethodsState;
  /** The layer's result as it came from elsewhere, and the steps that made it. Trials can build on it. */
  private basis: { steps: Step[]; layer?: LayerState } = { steps: [] };
  /** The steps that were applied from here, and their results. */
  private readonly applied = new Map<Step, string>();
  private listedFor?: string;
  /** Of the request whose answers are shown. */
  private control = new Control();

  constructor(
    private readonly services: Services,
    readonly document: OpenDocument,
    readonly tensor: TensorSummary,
  ) {
    const { context, documents } = services;
    const settings = context.globalState.get<Setting[]>(SETTINGS_KEY, [{ pattern: '2:4' }]);
    this.state = { tensor, settings, buildOn: false, running: false };
    const title = `Methods: ${shortName(tensor.name)}`;
    this.panel = vscode.window.createWebviewPanel('sparselens.methods', title, vscode.ViewColumn.Active, {
      retainContextWhenHidden: true,
    });
    this.link = new WebviewLink(
      this.panel.webview,
      'compare-methods',
      context.extensionUri,
      documents,
      () => document,
      (_, handle) => this.restore(handle),
    );
    const listeners = vscode.Disposable.from(
      this.link,
      this.panel.webview.onDidReceiveMessage((message) => this.receive(message)),
      this.panel.onDidChangeViewState(() => this.panel.active && documents.activate(document)),
      document.onDidChange((what) => this.follow(what === 'model')),
    );
    document.disposables.push(this.panel);
    this.panel.onDidDispose(() => {
      panels.delete(this);
      this.control.cancel();
      listeners.dispose();
    });
    this.follow(true);
  }

  private get layer(): LayerState | undefined {
    return this.document.state.layers.find(({ name }) => name === this.tensor.name);
  }

  private show(change: Partial<MethodsState> = {}): void {
    this.state = { ...this.state, ...change };
    const present = this.layer?.result;
    const applied = this.state.listed?.trials.find(({ state }) => state && state.result === present)?.id;
    const basis = this.basis.layer && methodName(this.basis.layer);
    this.link.post({ type: 'methods', methods: { ...this.state, applied, basis } });
  }

  private get request(): CompareRequests['compareMethods']['params'] {
    const recipe = { ...this.document.recipe, steps: this.state.buildOn ? this.basis.steps : [] };
    return { recipe, tensor: this.tensor.name, settings: this.state.settings };
  }

  /** Lists the trials anew if anything that they depend on has changed. */
  private follow(reread = false): void {
    const { layer } = this;
    const fromHere = layer && [...this.applied.values()].includes(layer.result);
    if (reread || (!fromHere && layer?.result !== this.basis.layer?.result))
      this.basis = { steps: this.document.recipe.steps, layer };
    this.state.buildOn &&= this.basis.layer !== undefined;
    const causes = JSON.stringify(this.request);
    if (reread || causes !== this.listedFor) void this.ask();
    else this.show();
    this.listedFor = causes;
  }

  /** A trial's result is in no step of the document. */
  private restore(handle: string): Promise<unknown> {
    const trial = this.state.listed?.trials.find(({ state }) => state?.result === handle);
    return trial ? this.ask([trial.id]) : restoreFor(this.document, handle);
  }

  private async ask(run?: string[]): Promise<void> {
    const { document, request } = this;
    const control = new Control();
    const show = (change: Partial<MethodsState>): void => (control === this.control ? this.show(change) : undefined);
    this.control.cancel();
    this.control = control;
    show({ running: run !== undefined, failure: undefined, ...(!run && { listed: undefined }) });
    try {
      const { warnings, ...listed } = await (run
        ? document.work.run(
            'compareMethods',
            { ...request, run },
            {
              title: 'Comparing methods',
              control,
              onEvent: (event) => event.kind === 'trials' && show({ listed: event }),
            },
          )
        : document.engine.solver.call('compareMethods', request, control));
      show({ listed, running: false });
      if (!run) return;
      showWarnings(warnings);
      await findStatistics(document);
    } catch (error) {
      show({ running: false, failure: error instanceof RequestCancelled ? undefined : messageOf(error) });
    }
  }

  /** Another row takes the place of the one applied before, so that trying them in turn does not pile up steps. */
  private async apply(id: string): Promise<void> {
    const { document, tensor, applied } = this;
    const trial = this.state.listed?.trials.find((candidate) => candidate.id === id);
    if (!trial?.state) return;
    const step = { ...trial.step };
    const replaced = (earlier: Step, index: number, steps: Step[]): boolean =>
      applied.has(earlier) && !this.basis.steps.includes(earlier) && (!step.fromDense || index === steps.length - 1);
    applied.set(step, trial.state.result);
    document.select(tensor.name);
    await document.edit(
      (recipe) => ({ ...recipe, steps: [...recipe.steps.filter((...at) => !replaced(...at)), step] }),
      {
        title: `Apply ${describeStep(step)} to ${shortName(tensor.name)}`,
      },
    );
  }

  private receive(message: FromWebview): void {
    if (message.type === 'ready') this.show();
    else if (message.type === 'runTrials') void this.ask(message.ids);
    else if (message.type === 'applyTrial') this.apply(message.id).catch(showError);
    else if (message.type === 'stop') this.control.cancel();
    else if (message.type === 'listTrials') {
      Object.assign(this.state, { settings: message.settings, buildOn: message.buildOn });
      void this.services.context.globalState.update(SETTINGS_KEY, message.settings);
      this.follow();
    }
  }
}

export const compareMethods: Command = async (services, argument) => {
  const document = documentOf(services, argument);
  if (document.state.comparison) refuse('Open one of the two checkpoints to try methods on it.');
  const names = layersOf(document, argument);
  if (names.length > 1) refuse('Methods are compared on one layer. Choose a layer of this group.');
  const tensor =
    document.model.tensors.find(({ name }) => name === names[0]) ?? refuse(`There is no tensor ${names[0]}.`);
  // Without data, the methods that need none are still offered.
  if (lacksData(document) && !document.model.cannotRun) await chooseCalibration(services, { document });
  document.select(tensor.name);
  const open = [...panels].find((panel) => panel.document === document && panel.tensor.name === tensor.name);
  if (open) open.panel.reveal();
  else panels.add(new MethodsPanel(services, document, tensor));
};
