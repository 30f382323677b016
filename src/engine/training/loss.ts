// The loss of one batch, slice by slice of the model's output, and its gradient.
import { InputError } from '../../base/errors';
import { Random } from '../../base/random';
import { TOKEN_INPUT } from '../../base/tensor';
import type { Samples } from '../../data/samples';
import { addScaledInPlace, dot, scaleInPlace } from '../../linalg/elementwise';
import { divergences, logSumExp, softmaxDifferenceInPlace } from '../../linalg/logits';
import { type Matrix, rowsOf } from '../../linalg/matrix';
import { seedFor } from '../../methods/training/loop';
import type { Batch, Objective } from '../../methods/training/model';
import type { Network } from '../../models/network';
import type { Teacher } from './teacher';

/** The label of a window's last token, which predicts nothing. */
const NO_PREDICTION = -1;

export interface Outputs {
  readonly task: Network['task'];
  readonly hasLabels: boolean;
  readonly samples: Samples;
  readonly teacher: Teacher;
  readonly rowsPerSample: number;
}

/** One for each row of the batch's output. */
function labelsOf({ task, samples, rowsPerSample }: Outputs, batch: Batch): Int32Array {
  const labels = new Int32Array(batch.length * rowsPerSample);
  for (const [at, sample] of batch.entries()) {
    if (task === 'language') {
      const tokens = Array.from(
        samples.batch(sample, sample + 1)[TOKEN_INPUT].data as ArrayLike<number | bigint>,
        Number,
      );
      labels.set([...tokens.slice(1), NO_PREDICTION], at * rowsPerSample);
    } else if (samples.labels) labels[at * rowsPerSample] = samples.labels[sample];
  }
  return labels;
}

function drawnLabel(logits: Float32Array, partition: number, uniform: number): number {
  let left = uniform;
  for (let label = 0; label < logits.length; label++) {
    left -= Math.exp(logits[label] - partition);
    if (left < 0) return label;
  }
  return logits.length - 1;
}

export class BatchLoss {
  /** The mean over the batch, once all of its rows have been added. */
  value = 0;
  private readonly labels: Int32Array;
  private readonly teacherShare: number;
  /** 1 over the number of predictions. */
  private readonly scale: number;
  private readonly taught: AsyncGenerator<Matrix, void>;
  /** What is left of the teacher's last slice. */
  private ahead?: Matrix;
  private row = 0;

  constructor(
    private readonly outputs: Outputs,
    private readonly batch: Batch,
    private readonly objective: Objective,
  ) {
    const labelled = outputs.hasLabels || (objective.drawLabels !== undefined && outputs.task !== 'encoder');
    this.teacherShare = labelled ? objective.teacherShare : 1;
    this.labels = labelsOf(outputs, batch);
    this.scale = 1 / (batch.length * (outputs.rowsPerSample - Number(outputs.task === 'language')));
    this.taught = outputs.teacher.slices(batch);
  }

  /** Takes the next rows of the output, and writes over them: their gradient, if `withGradient`. */
  async add(slice: Matrix, withGradient: boolean): Promise<Matrix> {
    for (let start = 0; start < slice.rows; ) {
      const teacher = this.teacherShare > 0 ? await this.nextOfTeacher(slice.rows - start) : undefined;
      const rows = rowsOf(slice, start, start + (teacher?.rows ?? slice.rows));
      if (this.outputs.task === 'encoder') this.addDistance(rows, teacher as Matrix);
      else this.addLogits(rows, teacher, withGradient);
      start += rows.rows;
      this.row += rows.rows;
    }
    // The teacher keeps a sample's output only once it has been read to its end.
    if (this.row === this.labels.length && this.teacherShare > 0) await this.taught.next();
    return slice;
  }

  private async nextOfTeacher(most: number): Promise<Matrix> {
    const slice = this.ahead?.rows ? this.ahead : (await this.taught.next()).value;
    if (!slice) throw new InputError("The rows of the model's output are not shared evenly among the samples.");
    const count = Math.min(most, slice.rows);
    this.ahead = rowsOf(slice, count, slice.rows);
    return rowsOf(slice, 0, count);
  }

  private addDistance(features: Matrix, teacher: Matrix): void {
    const scale = this.scale / features.cols;
    const difference = addScaledInPlace(features, teacher, -1);
    this.value += scale * dot(difference, difference);
    scaleInPlace(difference, 2 * scale);
  }

  private labelAt(row: number, logits: Float32Array, partition: number): number {
    const label = this.labels[row];
    const { drawLabels } = this.objective;
    const { rowsPerSample, task } = this.outputs;
    if (task === 'language' && label === NO_PREDICTION) return label;
    if (drawLabels !== undefined) {
      const place = this.batch[Math.floor(row / rowsPerSample)] * rowsPerSample + (row % rowsPerSample);
      return drawnLabel(logits, partition, new Random(seedFor(drawLabels, place)).uniform());
    }
    if (label >= 0 && label < logits.length) return label;
    throw new InputError(`The data has the label ${label}, but the model has ${logits.length} classes.`);
  }

  private addLogits(logits: Matrix, teacher: Matrix | undefined, withGradient: boolean): void {
    const { teacherShare, scale } = this;
    const { rows, cols, data } = logits;
    const partitions = teacherShare < 1 ? logSumExp(logits) : new Float64Array(rows);
    const gaps = teacher ? divergences(teacher, logits) : new Float64Array(rows);
    const labels = Array.from(partitions, (partition, row) =>
      this.labelAt(this.row + row, rowsOf(logits, row, row + 1).data, partition),
    );
    for (const [row, label] of labels.entries()) {
      if (label === NO_PREDICTION) continue;
      this.value +=
        scale * (teacherShare * gaps[row] + (1 - teacherShare) * (partitions[row] - data[row * cols + label]));
    }
    if (!withGradient) return;
    softmaxDifferenceInPlace(logits, teacher, teacherShare, scale);
    for (const [row, label] of labels.entries()) {
      if (label === NO_PREDICTION) data.fill(0, row * cols, (row + 1) * cols);
      else data[row * cols + label] -= scale * (1 - teacherShare);
    }
  }
}
