// Compare Checkpoints: the editor, read-only, with the second checkpoint's tensors in the place of results.
import { posix } from 'node:path';
import * as vscode from 'vscode';
import type { CheckpointComparison } from '../../protocol/compare';
import { comparisonTitle } from '../../protocol/format';
import { type DataSource, RECIPE_VERSION, type Recipe } from '../../protocol/recipe';
import type { Evaluation, ModelSummary } from '../../protocol/reports';
import { RequestCancelled } from '../../protocol/rpc';
import type { DocumentState } from '../../protocol/webview';
import { type Argument, type Command, documentOf, refuse, type Services } from '../commands/context';
import { CheckpointDocument } from '../document';
import { EditorProvider } from '../editor';
import type { Engine } from '../engine';
import { messageOf, showWarnings } from '../messages';
import { emptyRecipe, watchFiles } from '../storage';

const COMPARISON_TYPE = 'sparselens.comparison';
/** A comparison's URI has its title as the file's name, and the two paths as its query. */
const SCHEME = 'sparselens-compare';

export class ComparisonDocument extends CheckpointDocument {
  /** Whether the user has chosen calibration data, which makes the errors those of the output. */
  calibrated = false;
  private found?: CheckpointComparison;
  private quality?: Evaluation;
  private readings = 0;

  constructor(
    uri: vscode.Uri,
    checkpoint: string,
    readonly other: string,
    engine: Engine,
  ) {
    super(uri, { version: RECIPE_VERSION, checkpoint, calibration: {}, steps: [] }, engine);
  }

  override get state(): DocumentState {
    const state = super.state;
    const { layers = [], tensors } = this.found ?? {};
    const calibration = this.calibrated ? state.calibration : 'none chosen';
    return { ...state, layers, calibration, evaluation: this.quality, comparison: { other: this.other, tensors } };
  }

  /** Shows the first checkpoint at once, and what differs when that is known. Returns the files to watch. */
  async load(): Promise<string[][]> {
    const reading = ++this.readings;
    const fail = (error: unknown): void => {
      const message =
        error instanceof RequestCancelled
          ? 'The comparison was cancelled. Close this tab to start it again.'
          : messageOf(error);
      if (reading === this.readings) this.setModel(undefined, message);
    };
    this.work.cancel();
    this.found = this.quality = undefined;
    const paths = [this.recipe.checkpoint, this.other];
    try {
      const models = await Promise.all(paths.map((path) => this.engine.viewer.call('inspect', { path })));
      this.setModel(models[0]);
      this.compare(this.recipe, this.calibrated).catch(fail);
      return models.map(({ files }) => files);
    } catch (error) {
      fail(error);
      return paths.map((path) => [path]);
    }
  }

  private async compare(recipe: Recipe, calibrated: boolean): Promise<void> {
    const request = { recipe, other: this.other, calibrated };
    const { warnings, ...found } = await this.work.run('compareCheckpoints', request, { title: 'Comparing' });
    const first = this.found === undefined;
    Object.assign(this, { found, calibrated });
    showWarnings(warnings);
    if (!first) return;
    const model = this.model as ModelSummary;
    const added = found.tensors.flatMap(({ status, other }) => (status === 'added' && other) || []);
    const differing = found.tensors.filter(({ status }) => status !== 'same');
    if (!differing.some(({ name }) => name === this.selected))
      this.selected = (differing.find(({ other }) => other?.compressible) ?? differing[0])?.name ?? this.selected;
    this.setModel({ ...model, tensors: [...model.tensors, ...added] });
  }

  /** Only the calibration can change, and that is not undone. */
  override async edit(change: (recipe: Recipe) => Recipe): Promise<void> {
    const recipe = change(this.recipe);
    if (recipe.steps.length > 0) refuse('A comparison is read-only. Open one of the checkpoints to compress it.');
    await this.compare(recipe, true);
    this.reset(recipe);
  }

  override async evaluate(data: DataSource): Promise<Evaluation> {
    const request = { recipe: { ...this.recipe, checkpoint: this.other }, dense: this.recipe.checkpoint, data };
    this.quality = await this.work.run('evaluate', request, { title: 'Evaluating' });
    this.refresh();
    return this.quality;
  }
}

export function registerComparisonEditor({
  context,
  engine,
  documents,
}: Omit<Services, 'layersTree'>): vscode.Disposable {
  const editor = new EditorProvider(context.extensionUri, engine, documents);
  const provider: vscode.CustomReadonlyEditorProvider<ComparisonDocument> = {
    async openCustomDocument(uri) {
      if (uri.scheme !== SCHEME) refuse('Select two checkpoints in the Explorer, and choose Compare Checkpoints.');
      const [a, b]: string[] = JSON.parse(uri.query);
      const document = new ComparisonDocument(uri, a, b, engine);
      for (const files of await document.load()) document.disposables.push(watchFiles(files, () => document.load()));
      documents.add(document);
      return document;
    },
    resolveCustomEditor: (document, panel) => editor.resolveCustomEditor(document, panel),
  };
  const options = { webviewOptions: { retainContextWhenHidden: true } };
  return vscode.window.registerCustomEditorProvider(COMPARISON_TYPE, provider, options);
}

async function openComparison(a: string, b: string): Promise<void> {
  const name = comparisonTitle(a, b).replaceAll('/', '\u2215');
  const path = posix.join(posix.dirname(vscode.Uri.file(a).path), name);
  const uri = vscode.Uri.from({ scheme: SCHEME, path, query: JSON.stringify([a, b]) });
  await vscode.commands.executeCommand('vscode.openWith', uri, COMPARISON_TYPE, { preview: false });
}

/** The Explorer passes its selection second. From the palette, the two are asked for. */
export const compareCheckpoints: Command = async ({ engine, documents }, _, selection) => {
  const given: readonly (Argument | vscode.Uri)[] = Array.isArray(selection) ? selection : [];
  const uris = given.filter((uri) => uri instanceof vscode.Uri);
  if (uris.length > 2) refuse('Select two checkpoints to compare.');
  for (const title of [
    'Compare Checkpoints: the first, such as the dense one',
    'Compare Checkpoints: the second',
  ].slice(uris.length)) {
    const open = documents.active?.model?.files[0];
    const defaultUri = uris[0] ?? (open ? vscode.Uri.file(open) : undefined);
    const [chosen] = (await vscode.window.showOpenDialog({ title, defaultUri })) ?? [];
    if (!chosen) return;
    uris.push(chosen);
  }
  const paths: string[] = [];
  for (const uri of uris) {
    if (uri.scheme !== 'file') refuse(`SparseLens compares files on disk, and this one is in "${uri.scheme}:".`);
    const { checkpoint } = await emptyRecipe(engine, uri);
    paths.push((await engine.viewer.call('inspect', { path: checkpoint })).path);
  }
  if (paths[0] === paths[1]) refuse(`Both belong to ${paths[0]}. Choose two different checkpoints.`);
  await openComparison(paths[0], paths[1]);
};

export const swapCheckpoints: Command = async (services, argument) => {
  const document: CheckpointDocument = documentOf(services, argument);
  if (!(document instanceof ComparisonDocument)) return refuse('No comparison is open.');
  await openComparison(document.other, document.recipe.checkpoint);
  const { tabGroups } = vscode.window;
  const shows = ({ input }: vscode.Tab): boolean =>
    input instanceof vscode.TabInputCustom && input.uri.toString() === document.uri.toString();
  return tabGroups.close(tabGroups.all.flatMap(({ tabs }) => tabs.filter(shows)));
};
