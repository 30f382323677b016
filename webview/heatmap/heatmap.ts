// A zoomable picture of one field. `data-state` and `data-geometry` say what is on its canvas.

import { colourMapFor } from '../../src/protocol/drawing/colour-maps';
import { lookAt } from '../../src/protocol/drawing/looks';
import { scaleOf } from '../../src/protocol/drawing/scale';
import type { Position, Survey } from '../../src/protocol/views';
import { el, fill, notice, setAttributes } from '../common/dom';
import { plural } from '../common/format';
import { engine, Latest, messageOf } from '../common/host';
import { onThemeChange, theme } from '../common/theme';
import { spinner } from '../common/toolkit';
import { between, Camera, type View, wholeOf } from './camera';
import { KEY_HELP, type Steerable, steer } from './gestures';
import { figureLayout, type Layout, thumbnailLayout } from './layout';
import { paintBar } from './paint-bar';
import { paintCells, showsValues } from './paint-cells';
import { paintFrame } from './paint-frame';
import { Readout } from './readout';
import type { Scene, Subject } from './scene';
import { type PlacedTile, Tiles } from './tiles';

const GLIDE_MS = 240;

/** What has been fetched and drawn of one subject's source. */
interface Shown {
  key: string;
  survey?: Survey;
  failed?: boolean;
  /** The first and the last views that were drawn whole. They stand in for tiles on their way. */
  first?: PlacedTile[];
  last?: PlacedTile[];
  /** Which of the survey's peaks was visited last. */
  visited?: number;
}

export class Heatmap implements Steerable {
  readonly element: HTMLElement;
  /** Called when the user pans or zooms. */
  onMove?: (view: View) => void;
  onDrawn?: () => void;
  private readonly canvas = el('canvas', { tabindex: 0, role: 'application', 'aria-roledescription': 'heatmap' });
  private readonly message = el('div', { class: 'message' });
  private readonly readout = new Readout();
  private readonly surveys = new Latest();
  private readonly norms = new Latest();
  private readonly tiles = new Tiles(
    () => this.redraw(),
    (message) => this.fail(message),
  );
  private subject?: Subject;
  private shown: Shown = { key: '' };
  private inputNorms: { key: string; values?: Float32Array } = { key: '' };
  /** Absent when the whole matrix is in view. */
  private view?: View;
  private glide?: { from: View; start: number; arrive?: () => void };
  private frame?: number;

  constructor(
    testid: string,
    private readonly thumbnail = false,
  ) {
    const attributes = { class: 'heatmap', testid, 'data-state': 'loading' };
    this.element = el('div', attributes, this.canvas, spinner(), this.message, this.readout.element);
    steer(this.canvas, this, thumbnail);
    new ResizeObserver(() => this.redraw()).observe(this.element);
    onThemeChange(() => this.redraw());
  }

  show(subject: Subject): void {
    const { source, edition, look } = subject;
    if (JSON.stringify(subject) === JSON.stringify(this.subject)) return;
    if (source.tensor !== this.subject?.source.tensor || source.model !== this.subject.source.model) {
      this.view = this.glide = undefined;
    }
    this.subject = subject;
    this.readout.hide();
    setAttributes(this.canvas, { 'aria-label': `${look.title} of ${source.tensor}. ${KEY_HELP}` });
    setAttributes(this.element, {
      'data-tensor': source.tensor,
      'data-caption': source.tensor,
      'data-field': source.field,
      'data-result': source.result,
    });
    const key = JSON.stringify([edition, source]);
    if (key !== this.shown.key) {
      this.shown = { key };
      fill(this.message);
      this.surveys.ask(
        () => engine.call('survey', { source }),
        (survey) => this.surveyed(survey),
        (message) => this.fail(message),
      );
    }
    this.redraw();
  }

  /** Shows a view that was chosen elsewhere, or the whole matrix. */
  follow(view?: View): void {
    if (view === this.view) return;
    this.view = view;
    this.glide = undefined;
    this.readout.hide();
    this.fetchAndRedraw();
  }

  camera(): Camera | undefined {
    const { survey } = this.shown;
    return survey && new Camera(survey, this.layout(survey).plot, this.view ?? wholeOf(survey));
  }

  move(wanted: View, glide = false, arrive?: () => void): void {
    const camera = this.camera();
    if (!camera) return;
    const { view } = new Camera(camera.shape, camera.plot, wanted);
    this.follow(view);
    const still = !glide || matchMedia('(prefers-reduced-motion: reduce)').matches;
    this.glide = { from: camera.view, start: still ? -Infinity : performance.now(), arrive };
    this.onMove?.(view);
  }

  /** Each call goes on to the next largest. */
  goToPeak(): void {
    const { survey, visited = -1 } = this.shown;
    const camera = this.camera();
    if (!camera || !survey?.peaks.length) return;
    this.shown.visited = (visited + 1) % survey.peaks.length;
    const peak = survey.peaks[this.shown.visited];
    this.move(camera.closeTo(peak), true, () => this.read(peak));
  }

  point(at?: { x: number; y: number }): void {
    const entry = at && this.camera()?.entryAt(at.x, at.y);
    if (entry) this.read(entry, at);
    else this.readout.hide();
  }

  /** Puts the figure on the clipboard as a PNG. */
  copy(): void {
    const image = new Promise<Blob>((resolve) => this.canvas.toBlob((blob) => resolve(blob as Blob)));
    const say = (text: string): void => {
      const toast = el('span', { class: 'toast', role: 'status', testid: 'toast' }, text);
      toast.addEventListener('animationend', () => toast.remove());
      this.element.append(toast);
    };
    navigator.clipboard.write([new ClipboardItem({ 'image/png': image })]).then(
      () => say('Copied'),
      (error) => say(`Not copied: ${messageOf(error)}`),
    );
  }

  private read(entry: Position, at?: { x: number; y: number }): void {
    const camera = this.camera();
    if (!camera || !this.subject) return;
    const { x, y } = at ?? { x: camera.x(entry.col + 0.9), y: camera.y(entry.row + 0.9) };
    const { left, top } = this.canvas.getBoundingClientRect();
    this.readout.show(this.subject, entry, left + x, top + y);
  }

  private surveyed(survey: Survey): void {
    this.shown.survey = survey;
    if (survey.nonFinite > 0 && !this.thumbnail) {
      const warning = `${plural(survey.nonFinite, 'value')} NaN or infinite`;
      fill(this.message, el('span', { class: 'warning', testid: 'non-finite' }, warning));
    }
    this.fetchAndRedraw();
  }

  /** The tiles are asked for now, not a frame later. */
  private fetchAndRedraw(): void {
    const camera = this.element.clientWidth > 0 ? this.camera() : undefined;
    if (camera && this.subject && !this.shown.failed)
      this.tiles.inView(this.subject.source, this.subject.edition, camera);
    this.redraw();
  }

  private fail(message: string): void {
    this.shown.failed = true;
    this.element.dataset.state = 'failed';
    fill(this.message, notice('This cannot be drawn', message));
  }

  private layout(survey: Survey): Layout {
    const { clientWidth, clientHeight } = this.element;
    if (this.thumbnail) return thumbnailLayout(clientWidth, clientHeight, survey);
    return figureLayout(clientWidth, clientHeight, survey, this.subject?.inputs !== undefined);
  }

  private redraw(): void {
    if (this.shown.failed) return;
    this.element.dataset.state = this.shown.last ? 'drawing' : 'loading';
    this.frame ??= requestAnimationFrame(() => {
      this.frame = undefined;
      this.draw();
    });
  }

  /** The camera of this frame, which during a glide is on its way to `camera()`. */
  private advance(target: Camera): Camera {
    if (!this.glide) return target;
    const { from, start, arrive } = this.glide;
    const share = (performance.now() - start) / GLIDE_MS;
    if (share < 1) {
      this.redraw();
      return new Camera(target.shape, target.plot, between(from, target.view, 1 - (1 - share) ** 3));
    }
    this.glide = undefined;
    arrive?.();
    return target;
  }

  /** Asks for them only once the picture is there, since a large Gram matrix is slow to load. */
  private hasInputNorms({ inputs }: Subject): boolean {
    const key = JSON.stringify(inputs) ?? '';
    if (key !== this.inputNorms.key) {
      this.inputNorms = { key };
      this.norms.cancel();
      const use = (values: Float32Array): void => {
        this.inputNorms.values = values;
        this.redraw();
      };
      if (inputs)
        this.norms.ask(
          () => engine.call('inputNorms', { layer: inputs }),
          use,
          () => use(new Float32Array()),
        );
    }
    return !inputs || this.inputNorms.values !== undefined;
  }

  private clear(): CanvasRenderingContext2D {
    const { canvas, element } = this;
    const [width, height] = [element.clientWidth, element.clientHeight];
    const size = { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) };
    if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    const context = canvas.getContext('2d') as CanvasRenderingContext2D;
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.fillStyle = theme().background;
    context.fillRect(0, 0, width + 1, height + 1);
    return context;
  }

  private draw(): void {
    const { subject, shown } = this;
    const target = this.camera();
    if (!subject || !target || !shown.survey || shown.failed || this.element.clientWidth === 0) return;
    const { survey } = shown;
    const { tiles, complete } = this.tiles.inView(subject.source, subject.edition, target);
    if (complete) Object.assign(shown, { first: shown.first ?? tiles, last: tiles });
    if (!shown.first || !shown.last) return;
    const camera = this.advance(target);
    const settled = complete && this.hasInputNorms(subject) && camera === target;
    const { key, values } = this.inputNorms;
    const look = lookAt(subject.look, target.level);
    const scene: Scene = {
      context: this.clear(),
      theme: theme(),
      layout: this.layout(survey),
      camera,
      subject: { ...subject, look },
      survey,
      inputNorms: key === JSON.stringify(subject.inputs) && values?.length ? values : undefined,
      scale: scaleOf(look, subject.scale, (tiles[0] ?? shown.last[0]).quantiles),
      colours: colourMapFor(look.map, theme().dark),
      peak: this.thumbnail ? undefined : survey.peaks[shown.visited ?? 0],
    };
    paintCells(scene, tiles, complete && camera === target ? [] : [...shown.first, ...shown.last]);
    paintFrame(scene);
    paintBar(scene);
    if (!settled) return;
    setAttributes(this.element, { 'data-state': 'drawn', 'data-geometry': geometryOf(scene) });
    this.onDrawn?.();
  }
}

/** With this, a cell's value can be read back from the canvas. */
function geometryOf(scene: Scene): string {
  const { camera, layout, colours, scale, subject, peak } = scene;
  return JSON.stringify({
    ...layout,
    shape: { rows: camera.shape.rows, cols: camera.shape.cols },
    view: camera.view,
    level: camera.level,
    ends: { low: colours.rgb(0), high: colours.rgb(1), invalid: colours.rgb(Number.NaN) },
    title: subject.look.title,
    ticks: scale.ticks,
    guides: subject.guides,
    printed: showsValues(scene),
    peak,
  });
}
