// A result taken apart. Which pictures there are follows from its parts, never from its method.
import type { LayerState, TensorSummary } from '../../src/protocol/reports';
import type { Field, Structure } from '../../src/protocol/views';
import type { Checkpoint } from '../common/checkpoint';
import { type Child, Content, el, figure } from '../common/dom';
import { formatInteger, formatValue } from '../common/format';
import { Plot } from '../common/plot';
import { Heatmap } from '../heatmap/heatmap';
import { subjectOf } from '../heatmap/subjects';
import { type ChartCard, chartCards } from './structure-charts';

/** More units than this are too many to number. */
const NUMBERED_UNITS = 128;
/** Codes open close up, since the means of many are all alike. */
const CLOSE_UP = { top: 0, left: 0, rows: 32, cols: 32 };

interface Term {
  field: Field;
  title: string;
  detail: string;
  narrow?: boolean;
}

/** The right-hand side of Ŵ = …, as pictures and the signs between them. */
function equationOf(
  { rows, cols }: TensorSummary,
  layer: LayerState,
  { wrappers, spectrum, grid }: Structure,
): (Term | string)[] {
  const kinds = [layer.parts.includes('mask') && 'sparse', grid && `${grid.bits}-bit`].filter(Boolean).join(', ');
  const core: Term = { field: 'core', title: 'Core', detail: `${kinds || 'dense'}, ${rows} × ${cols}` };
  const terms: (Term | string)[] = wrappers
    ? [
        { field: 'leftWrapper', title: 'A', detail: `drawn as A − I, blocks of ${wrappers.left}` },
        '×',
        core,
        '×',
        { field: 'rightWrapper', title: 'B', detail: `drawn as B − I, blocks of ${wrappers.right}` },
      ]
    : [core];
  if (spectrum) {
    const rank = spectrum.length;
    terms.push('+', { field: 'leftFactor', title: 'L', detail: `${rows} × ${rank}`, narrow: true });
    terms.push('×', { field: 'rightFactor', title: 'R', detail: `${rank} × ${cols}` });
  }
  if (grid) terms.push('', { field: 'codes', title: 'Codes', detail: 'of the core, close up' });
  return terms;
}

function card(kind: string, title: string, detail: string, body: HTMLElement): HTMLElement {
  const caption = el(
    'figcaption',
    { title: `${title}: ${detail}` },
    el('strong', {}, title),
    el('span', { class: 'muted' }, detail),
  );
  return el('figure', { class: `card ${kind}` }, caption, body);
}

function unitsCard({ headSize, role }: TensorSummary, { size, kept }: NonNullable<Structure['units']>): HTMLElement {
  const unit =
    role === 'o' && size === headSize ? 'head' : role === 'conv' ? 'channel' : size === 1 ? 'neuron' : 'group';
  const numbered = kept.length <= NUMBERED_UNITS;
  const cells = kept.map((stays, index) =>
    el(
      'span',
      { 'data-kept': String(stays), title: `${unit} ${index}: ${stays ? 'kept' : 'removed'}` },
      numbered && String(index),
    ),
  );
  const detail = `${formatInteger(kept.filter((stays) => !stays).length)} of ${formatInteger(kept.length)}, drawn hollow`;
  const strip = el('div', { class: numbered ? 'units numbered' : 'units', testid: 'units' }, ...cells);
  return card('wide', `Removed ${unit}s`, detail, strip);
}

function notesOf({ notes, seconds }: LayerState, { grid }: Structure): HTMLElement {
  const tile = grid?.tile && { weightsPerScale: `${grid.tile.rows} × ${grid.tile.cols}` };
  const lines = Object.entries({ ...notes, ...tile, seconds }).map(([key, value]) => {
    const label = key.replace(/(?<=[a-z])[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
    const text =
      typeof value !== 'number' ? String(value) : Number.isInteger(value) ? formatInteger(value) : formatValue(value);
    return figure(`note-${key}`, label, text);
  });
  return el(
    'dl',
    { class: 'figures notes' },
    ...lines,
    el('div', { class: 'hint muted' }, 'Click a picture, then scroll to zoom'),
  );
}

export class StructureView {
  private readonly content = new Content(el('div', { class: 'structure', testid: 'structure' }));
  readonly element = this.content.element;
  private readonly heatmaps = new Map<Field, Heatmap>();
  private readonly plots = new Map<string, Plot>();

  show(checkpoint: Checkpoint, tensor: TensorSummary, structure: Structure): void {
    const layer = checkpoint.layers.get(tensor.name);
    if (!layer) return;
    this.content.update([checkpoint.edition, layer.result], (): Child[] => [
      el(
        'div',
        { class: 'equation' },
        el('span', { class: 'sign' }, 'Ŵ ='),
        ...equationOf(tensor, layer, structure).map((term) => {
          if (typeof term === 'string') return el('span', { class: 'sign' }, term);
          const heatmap = this.heatmaps.get(term.field) ?? new Heatmap(`part-${term.field}`, true);
          this.heatmaps.set(term.field, heatmap);
          heatmap.show(subjectOf(checkpoint, tensor, term.field, { structure }));
          if (term.field === 'codes') heatmap.follow(CLOSE_UP);
          return card(term.narrow ? 'narrow' : term.field, term.title, term.detail, heatmap.element);
        }),
      ),
      structure.units && unitsCard(tensor, structure.units),
      el('div', { class: 'charts' }, ...chartCards(layer, structure).map((chart) => this.chart(chart))),
      notesOf(layer, structure),
    ]);
  }

  private chart({ id, type, title, detail, draw }: ChartCard): HTMLElement {
    const plot = this.plots.get(id) ?? new Plot(type, `chart-${id}`, title);
    this.plots.set(id, plot);
    plot.draw(draw);
    return card('chart', title, detail, plot.element);
  }
}
