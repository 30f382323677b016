// The open checkpoint and its state, as the extension last sent them.
import type { ComparedTensor } from '../../src/protocol/compare';
import type { LayerState, ModelSummary, TensorSummary } from '../../src/protocol/reports';
import type { Field, FieldRef, LayerRef } from '../../src/protocol/views';
import { type DocumentState, LAYER_SECTION, type LayerContext } from '../../src/protocol/webview';
import { type Command, onMessage, post } from './host';
import { button } from './toolkit';

let editions = 0;

/** The commands that a comparison of two checkpoints offers. The buttons of all others are hidden there. */
const READ_ONLY: readonly Command[] = [
  'calibrateLayer',
  'chooseCalibration',
  'measureSensitivity',
  'measureCurves',
  'evaluate',
  'exportReport',
  'swapCheckpoints',
  'cancel',
];

export class Checkpoint {
  readonly tensors: Map<string, TensorSummary>;
  /** Those that were compressed. */
  readonly layers: Map<string, LayerState>;
  /** In a comparison, how each tensor of the second checkpoint, B, differs from the first, A. */
  readonly compared: Map<string, ComparedTensor>;
  /** What the two sides are called. */
  readonly sides: readonly [string, string];

  constructor(
    readonly model: ModelSummary,
    readonly state: DocumentState,
    /** Changes whenever the file is read anew, which makes every picture stale. */
    readonly edition: number,
  ) {
    this.tensors = new Map(model.tensors.map((tensor) => [tensor.name, tensor]));
    this.layers = new Map(state.layers.map((layer) => [layer.name, layer]));
    this.compared = new Map(state.comparison?.tensors?.map((tensor) => [tensor.name, tensor]));
    this.sides = state.comparison ? ['A', 'B'] : ['dense', 'compressed'];
  }

  get selected(): TensorSummary | undefined {
    const { tensors } = this.model;
    return this.tensors.get(this.state.selected ?? '') ?? tensors.find((tensor) => tensor.compressible) ?? tensors[0];
  }

  /** With the dense model's statistics if there are any, else those that the layer was compressed with. */
  layerRef(tensor: string): LayerRef {
    const layer = this.layers.get(tensor);
    const statistics = this.state.statistics.find(({ name }) => name === tensor)?.statistics ?? layer?.statistics;
    const other = this.state.comparison?.other;
    if (other && this.compared.get(tensor)?.status === 'added') return { model: other, tensor };
    return { model: this.model.path, tensor, result: layer?.result, statistics, other };
  }

  /** Names only the handles that the field depends on, so that other changes do not redraw it. */
  fieldRef(tensor: string, field: Field): FieldRef {
    const { result, statistics, ...layer } = this.layerRef(tensor);
    if (field === 'dense') return { ...layer, field };
    if (field === 'learned') return { ...layer, field, result, scores: this.layers.get(tensor)?.scores };
    if (field === 'error') return { ...layer, field, result, statistics: this.layers.get(tensor)?.statistics };
    return { ...layer, field, result, ...(needsStatistics(field) && { statistics }) };
  }

  /** The attribute that puts Prune Layer on an element's context menu. */
  menuFor(tensor: string): { 'data-vscode-context'?: string } {
    if (this.state.comparison) return { 'data-vscode-context': undefined };
    const context: LayerContext = {
      webviewSection: LAYER_SECTION,
      model: this.model.path,
      tensor,
      preventDefaultContextMenuItems: true,
    };
    return { 'data-vscode-context': JSON.stringify(context) };
  }
}

export function needsStatistics(field: Field): boolean {
  return field === 'nowag' || field === 'wanda' || field === 'obs';
}

/** Calls `show` with each new state, or with nothing when no checkpoint is active. */
export function followCheckpoint(show: (checkpoint?: Checkpoint) => void): void {
  let model: ModelSummary | null = null;
  onMessage('model', (message) => {
    model = message.model;
    editions++;
    if (!model) show();
  });
  onMessage('state', ({ state }) => {
    document.body.classList.toggle('read-only', state.comparison !== undefined);
    if (model) show(new Checkpoint(model, state, editions));
  });
  post({ type: 'ready' });
}

export function commandButton(label: string, command: Command, tensor?: string, primary = false): HTMLElement {
  const attributes = {
    appearance: primary ? 'primary' : 'secondary',
    testid: `command-${command}`,
    'data-edits': !READ_ONLY.includes(command),
  };
  return button(label, attributes, () => post({ type: 'command', command, tensor }));
}
