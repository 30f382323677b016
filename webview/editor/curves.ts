// The selected layer's sensitivity curve, among those of the others.
import { describeLevel } from '../../src/protocol/levels';
import type { Curves, LayerCurve } from '../../src/protocol/plan';
import type { TensorSummary } from '../../src/protocol/reports';
import type { Checkpoint } from '../common/checkpoint';
import { el, fill } from '../common/dom';
import { formatValue, shortName } from '../common/format';
import { type Drawing, Plot } from '../common/plot';
import { theme } from '../common/theme';

const TICK_STEPS = [1, 3];

/** Undefined if the layer has no measured point. */
export function curveOf(curves: Curves | undefined, tensor: string): LayerCurve | undefined {
  return curves?.layers.find(({ name, curve }) => name === tensor && curve.some((value) => value !== null));
}

/** Whole powers of ten around the values, and three times those where there are few. */
function logAxis(values: number[]): { min: number; max: number; ticks: number[] } {
  const positive = values.filter((value) => value > 0).sort((a, b) => a - b);
  const [min, max] = [(positive[0] ?? 0.1) / 1.3, (positive.at(-1) ?? 1) * 1.3];
  const first = Math.floor(Math.log10(min));
  const powers = Array.from({ length: Math.ceil(Math.log10(max)) - first }, (_, index) => 10 ** (first + index));
  const ticks = powers.flatMap((power) => TICK_STEPS.slice(0, powers.length > 3 ? 1 : 2).map((step) => step * power));
  return { min, max, ticks: ticks.filter((tick) => tick >= min && tick <= max) };
}

export class CurvesView {
  private readonly plot = new Plot('line', 'curves', "Each layer's error at each level");
  private readonly legend = el('figcaption', { class: 'curve-legend muted', testid: 'curves-legend' });
  readonly element = el('figure', { class: 'curves' }, this.legend, this.plot.element);
  private causes?: string;
  private frame = 0;

  /** A click on a curve selects its layer. */
  constructor(private readonly select: (tensor: string) => void) {}

  /** Hundreds of curves are slow to draw, so only a change is drawn, and of several in one frame only the last. */
  show(checkpoint: Checkpoint, curves: Curves, selected: TensorSummary): void {
    const causes = JSON.stringify([curves, selected.name]);
    if (causes === this.causes) return;
    this.causes = causes;
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw(checkpoint, curves, selected));
  }

  private draw({ tensors }: Checkpoint, curves: Curves, selected: TensorSummary): void {
    const kindOf = (name: string): 'own' | 'kin' | 'other' =>
      name === selected.name ? 'own' : tensors.get(name)?.role === selected.role ? 'kin' : 'other';
    const measured = curves.layers.filter(({ curve }) => curve.some((value) => value !== null));
    const groups = (['own', 'kin', 'other'] as const).map((kind) =>
      measured.filter(({ name }) => kindOf(name) === kind),
    );
    // The first series is drawn on top.
    const layers = groups.flat();
    const key = (kind: string, text: string): HTMLElement => el('span', { class: kind }, text);
    fill(
      this.legend,
      key('own', shortName(selected.name)),
      groups[1].length > 0 && key('kin', `other ${selected.role} layers`),
      groups[2].length > 0 && key('other', 'the rest'),
    );
    const labels = curves.levels.map(describeLevel);
    const measure = curves.measure === 'error' ? 'output error' : curves.measure;
    this.plot.draw((): Drawing => {
      const { text, accent, faint } = theme();
      const looks = { own: [text, 2.5, 3.5], kin: [accent, 1, 0], other: [faint, 1, 0] } as const;
      return {
        labels,
        series: layers.map(({ name, curve }) => {
          const [colour, borderWidth, pointRadius] = looks[kindOf(name)];
          return { data: curve, borderColor: colour, backgroundColor: colour, borderWidth, pointRadius };
        }),
        x: { type: 'category', title: `each layer alone, with ${curves.method}` },
        y: {
          type: 'logarithmic',
          title: `${measure} (log scale)`,
          ...logAxis(layers.flatMap(({ curve }) => curve.map(Number))),
        },
        scattered: true,
        describe: (index, series) => [
          shortName(layers[series].name),
          `${measure} ${formatValue(layers[series].curve[index] ?? 0)} at ${labels[index]}`,
        ],
        pick: (_, series) => this.select(layers[series].name),
      };
    });
  }
}
