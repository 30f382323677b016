// The selected layer: its figures, and one view of it.
import type { Curves } from '../../src/protocol/plan';
import type { TensorSummary } from '../../src/protocol/reports';
import type { Structure } from '../../src/protocol/views';
import { type Checkpoint, commandButton } from '../common/checkpoint';
import { type Child, Content, el, notice, setAttributes } from '../common/dom';
import { layerFigures, methodName } from '../common/figures';
import { formatBytes, formatShape } from '../common/format';
import { engine, Latest } from '../common/host';
import { saveButton } from '../common/save-image';
import { statusBadge } from '../compare/differences';
import { Heatmap } from '../heatmap/heatmap';
import { LinkedZoom } from '../heatmap/linked-zoom';
import { subjectOf } from '../heatmap/subjects';
import { ChoiceBar } from './choice-bar';
import { CurvesView } from './curves';
import { StructureView } from './structure-view';
import { scaleChoice, viewOptions, zoomButtons } from './toolbar';
import { choices, explain, fieldOf, lackOf, VIEW_NAMES, type ViewName } from './views';

function headingContent(checkpoint: Checkpoint, tensor: TensorSummary): Child[] {
  const { name, rows, cols, shape, dtype, bytes, decodable } = tensor;
  const layer = checkpoint.layers.get(name);
  const unfolded = shape.length > 1 && (shape.length > 2 || shape[0] !== rows) ? `, drawn as ${rows} × ${cols}` : '';
  return [
    el(
      'div',
      { class: 'line' },
      el('h2', { testid: 'layer-name', title: name }, name),
      layer ? el('span', { class: 'badge', testid: 'layer-method' }, methodName(layer)) : statusBadge(checkpoint, name),
    ),
    el(
      'div',
      { class: 'line facts' },
      el('span', { class: 'muted' }, `${formatShape(tensor)}${unfolded} · ${dtype} · ${formatBytes(bytes)}`),
      layer && el('dl', { class: 'figures' }, ...layerFigures(layer)),
    ),
    decodable &&
      rows > 1 &&
      el(
        'div',
        { class: 'actions' },
        layer && commandButton('Restore', 'restoreLayer', name),
        commandButton('Prune…', 'pruneLayer', name),
        !layer && commandButton('Quantize…', 'quantizeLayer', name),
      ),
  ];
}

export class LayerView {
  private readonly heading = new Content(el('div', { class: 'layer-heading' }));
  private readonly tabs = new ChoiceBar('view', 'View', VIEW_NAMES, (view) => this.choose(view));
  private readonly tools = new Content(el('div', { class: 'tools' }));
  private readonly zoomTools = new Content(el('div', { class: 'zoom-tools' }));
  private readonly heatmap = new Heatmap('heatmap');
  private readonly zoom = new LinkedZoom([this.heatmap]);
  private readonly parts = new StructureView();
  private readonly curves = new CurvesView((tensor) => this.select(tensor));
  private readonly lack = new Content(el('div', { class: 'empty' }));
  private readonly panels = [this.heatmap.element, this.parts.element, this.curves.element, this.lack.element];
  private readonly stage = el('div', { class: 'stage', role: 'tabpanel' }, ...this.panels, this.zoomTools.element);
  readonly element = el(
    'section',
    { class: 'layer-view', testid: 'layer-view', 'aria-label': 'Selected layer' },
    this.heading.element,
    el('div', { class: 'toolbar' }, this.tabs.element, this.tools.element),
    this.stage,
  );
  private readonly requests = new Latest();
  private structure?: { result: string; value?: Structure; failure?: string };
  private checkpoint?: Checkpoint;
  /** The tensor and result for which the user chose the view, which is then kept even if it is empty. */
  private insistedOn?: string;

  constructor(private readonly select: (tensor: string) => void) {}

  show(checkpoint: Checkpoint): void {
    const kindOf = (curves?: Curves): string => JSON.stringify([curves?.method, curves?.levels]);
    const { curves } = checkpoint.state;
    if (this.checkpoint && curves && kindOf(curves) !== kindOf(this.checkpoint.state.curves)) choices.view = 'curve';
    this.checkpoint = checkpoint;
    this.render();
  }

  private get subject(): string {
    const name = this.checkpoint?.selected?.name ?? '';
    return JSON.stringify([name, this.checkpoint?.layers.get(name)?.result]);
  }

  private choose(view: ViewName): void {
    choices.view = view;
    this.insistedOn = this.subject;
    this.render();
  }

  private render(): void {
    const { checkpoint } = this;
    const tensor = checkpoint?.selected;
    if (!checkpoint || !tensor) return;
    const layer = checkpoint.layers.get(tensor.name);
    const isEmpty = (view: ViewName): boolean => lackOf(checkpoint, tensor, view) !== undefined;
    if (this.insistedOn !== this.subject) this.insistedOn = undefined;
    const view = isEmpty(choices.view) && !this.insistedOn ? 'weights' : choices.view;
    this.heading.update([checkpoint.edition, this.subject, layer?.error], () => headingContent(checkpoint, tensor));
    this.tabs.show(view, isEmpty);
    setAttributes(this.stage, { 'aria-label': VIEW_NAMES[view], ...checkpoint.menuFor(tensor.name) });
    const drawable = view !== 'structure' && view !== 'curve' && !isEmpty(view);
    this.tools.update([view, isEmpty(view), layer?.parts], () =>
      drawable || view === 'importance'
        ? viewOptions(view, layer, checkpoint.sides, () => this.choose(view))
        : isEmpty(view)
          ? []
          : this.toolsOf(view),
    );
    this.zoomTools.update([view], () => zoomButtons(view, this.heatmap));
    const panel = this.fillPanel(checkpoint, tensor, view);
    if (panel) for (const other of this.panels) other.hidden = other !== panel;
    setAttributes(this.element, {
      'aria-busy': String(!panel),
      'data-tensor': tensor.name,
      'data-view': view,
      'data-result': layer?.result,
    });
  }

  private toolsOf(view: ViewName): Child[] {
    if (view === 'structure') return [saveButton('structure', () => this.parts.element)];
    return [commandButton('Measure…', 'measureCurves'), saveButton('curves', () => this.curves.element)];
  }

  /** Returns the panel that now holds the view, or nothing while the result's structure is on its way. */
  private fillPanel(checkpoint: Checkpoint, tensor: TensorSummary, view: ViewName): HTMLElement | undefined {
    const lack = lackOf(checkpoint, tensor, view);
    if (lack) {
      const useMagnitude = (): void => {
        choices.score = 'magnitude';
        this.render();
      };
      const causes = [checkpoint.edition, tensor.name, lack, choices.score];
      this.lack.update(causes, () => [explain(lack, checkpoint, tensor, useMagnitude)]);
      return this.lack.element;
    }
    if (view === 'curve') {
      this.curves.show(checkpoint, checkpoint.state.curves as Curves, tensor);
      return this.curves.element;
    }
    const { value: structure, failure, pending } = this.structureOf(checkpoint, tensor.name);
    if (pending) return undefined;
    if (failure) {
      this.lack.update([failure], () => [notice('This cannot be drawn', failure)]);
      return this.lack.element;
    }
    if (view === 'structure') {
      this.parts.show(checkpoint, tensor, structure ?? {});
      return this.parts.element;
    }
    const { model, statistics } = checkpoint.layerRef(tensor.name);
    const { score, marked, [scaleChoice(view)]: scale } = choices;
    this.heatmap.show({
      ...subjectOf(checkpoint, tensor, fieldOf(view, structure), { scale, score, marked, structure }),
      inputs: statistics ? { model, tensor: tensor.name, statistics } : undefined,
    });
    this.zoom.link(tensor.name);
    return this.heatmap.element;
  }

  private structureOf(
    checkpoint: Checkpoint,
    tensor: string,
  ): { value?: Structure; failure?: string; pending?: boolean } {
    const layer = checkpoint.layerRef(tensor);
    const { result } = layer;
    if (!result) return {};
    if (this.structure?.result !== result) {
      this.structure = { result };
      const settle = (outcome: { value?: Structure; failure?: string }): void => {
        this.structure = { result, ...outcome };
        this.render();
      };
      this.requests.ask(
        () => engine.call('structure', { layer }),
        (value) => settle({ value }),
        (failure) => settle({ failure }),
      );
    }
    return { ...this.structure, pending: !this.structure.value && !this.structure.failure };
  }
}
