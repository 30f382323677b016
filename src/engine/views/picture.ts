import { InputError } from '../../base/errors';
import { type Matrix, rowsOf, type Shape, zeros } from '../../linalg/matrix';
import { type Field, type Level, type Position, TILE_SIZE, type Tile } from '../../protocol/views';
import { FIELDS } from './fields';
import type { LayerData } from './layer-data';
import { type Plane, planeOf, reduceRows } from './plane';
import { type Surveyed, surveyOf } from './survey';

const QUANTILES = 1001;
const SAMPLED_CELLS = 1 << 16;
const HIGHEST_LEVEL = 30;

/** Fields that take their colour scale from the dense weights, so that the two can be compared by eye. */
const SCALED_AS_DENSE: readonly Field[] = ['compressed', 'core'];

/** One field of one layer, at every level of zoom. */
export class Picture {
  readonly plane: Plane;

  constructor(
    private readonly layer: LayerData,
    private readonly field: Field,
  ) {
    if (!Object.hasOwn(FIELDS, field)) throw new InputError(`There is no view "${field}".`);
    this.plane = FIELDS[field](layer);
  }

  private remember<Value>(causes: unknown[], compute: () => Value): Value {
    const { result, statistics, scores } = this.layer.ref;
    const handles = this.field === 'dense' ? [] : [result, statistics, scores];
    return this.layer.remember([this.field, ...handles, ...causes], compute);
  }

  surveyed(): Surveyed {
    return this.remember(['survey'], () => surveyOf(this.plane));
  }

  /** Rows `start` to `end` of a level's cells, from the overview where that is fine enough. */
  private cells({ rowLevel, colLevel }: Level, start: number, end: number): Matrix {
    let { plane } = this;
    let block: Shape = { rows: 2 ** rowLevel, cols: 2 ** colLevel };
    const { overview, block: base } = this.surveyed();
    if (plane.reduction === 'extreme' && block.rows >= base.rows && block.cols >= base.cols) {
      plane = planeOf(overview);
      block = { rows: block.rows / base.rows, cols: block.cols / base.cols };
    }
    return reduceRows(plane, block, start * block.rows, Math.min(plane.rows, end * block.rows));
  }

  private shapeAt({ rowLevel, colLevel }: Level): Shape {
    return { rows: Math.ceil(this.plane.rows / 2 ** rowLevel), cols: Math.ceil(this.plane.cols / 2 ** colLevel) };
  }

  /** See `Tile.quantiles`. The sample is evenly spaced rows of cells. */
  quantiles(level: Level): Float32Array {
    if (SCALED_AS_DENSE.includes(this.field)) return new Picture(this.layer, 'dense').quantiles(level);
    return this.remember(['quantiles', level.rowLevel, level.colLevel], () => {
      const { rows, cols } = this.shapeAt(level);
      const count = Math.min(rows, Math.ceil(SAMPLED_CELLS / cols));
      const sample = new Float32Array(count * cols);
      let length = 0;
      for (let k = 0; k < count; k++) {
        const row = Math.floor(((k + 0.5) * rows) / count);
        for (const cell of this.cells(level, row, row + 1).data) {
          if (cell !== 0 && Number.isFinite(cell)) sample[length++] = Math.abs(cell);
        }
      }
      const sorted = sample.subarray(0, length).sort();
      const { largest } = this.surveyed();
      return Float32Array.from(
        { length: QUANTILES },
        (_, k) => sorted[Math.floor((k * length) / (QUANTILES - 1))] ?? largest,
      );
    });
  }

  tile(level: Level, { row, col }: Position): Tile {
    const shape = this.shapeAt(level);
    const [top, left] = [row * TILE_SIZE, col * TILE_SIZE];
    const counts = [level.rowLevel, level.colLevel, row, col].every((count) => Number.isInteger(count) && count >= 0);
    if (
      !counts ||
      Math.max(level.rowLevel, level.colLevel) > HIGHEST_LEVEL ||
      top >= shape.rows ||
      left >= shape.cols
    ) {
      throw new InputError(`${this.layer.ref.tensor} has no such tile.`);
    }
    // Rows are read whole, so the tiles beside this one come at no further cost.
    const strip = this.remember(['strip', level.rowLevel, level.colLevel, row], () =>
      this.cells(level, top, top + TILE_SIZE),
    );
    const { rows, cols, data } = zeros(strip.rows, Math.min(TILE_SIZE, shape.cols - left));
    for (let i = 0; i < rows; i++) data.set(rowsOf(strip, i, i + 1).data.subarray(left, left + cols), i * cols);
    return { rows, cols, cells: data, quantiles: this.quantiles(level) };
  }

  valueAt({ row, col }: Position): number {
    const inside = (index: number, length: number): boolean => Number.isInteger(index) && index >= 0 && index < length;
    if (!inside(row, this.plane.rows) || !inside(col, this.plane.cols)) {
      throw new InputError(`${this.layer.ref.tensor} has no entry [${row}, ${col}].`);
    }
    return this.plane.read(row, row + 1).data[col];
  }
}
