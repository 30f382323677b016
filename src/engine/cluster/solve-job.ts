// A worker's side of a job, on its solver thread: read the entries, solve as a local run does, write the entries.
import { hostname } from 'node:os';
import { InputError } from '../../base/errors';
import { collectBefore } from '../../base/memory';
import type { Matrix } from '../../linalg/matrix';
import type { Compressed } from '../../methods/result';
import type { Role } from '../../models/model';
import { carryOut } from '../order';
import { monitorOf } from '../progress';
import { validated } from '../recipe-file';
import type { Handlers } from '../serve';
import type { Gathered } from '../statistics/for-pass';
import { Warnings } from '../warnings';
import { chainFrom, type Job, jobSchema } from './job';
import { gatheredFrom, rounding, type SharedStatistics, type SharedSummary } from './payload';
import { RunFolder } from './run-folder';

export interface JobRequests {
  /** Ends once the kernels have loaded and run. */
  warmUp: { params: null; result: null };
  /** Gives the layer's name. */
  solveJob: { params: { shared: string; job: unknown }; result: string };
}

function checkShape(what: string, matrix: Matrix | undefined, rows: number, cols: number): void {
  const fits = matrix?.rows === rows && matrix.cols === cols && matrix.data?.length === rows * cols;
  if (!fits) throw new InputError(`The job's ${what} is not a matrix of ${rows} × ${cols}.`);
}

export function jobHandlers(): Handlers<JobRequests> {
  /** Layers on one input come one after another, and then share its factorizations. */
  let last: { entry: string; gathered: Gathered } | undefined;

  function gatheredFor({ run, statistics }: Job, folder: RunFolder): Gathered {
    if (!statistics) return {};
    const entry = `${run}/${statistics}`;
    if (last?.entry !== entry) {
      last = undefined;
      const found = folder.read<SharedStatistics>(statistics);
      if (!Array.isArray(found.statistics)) throw new InputError(`The job's entry ${entry} holds no statistics.`);
      last = { entry, gathered: gatheredFrom(found) };
    }
    return last.gathered;
  }

  return {
    warmUp() {
      rounding();
      return null;
    },

    solveJob({ shared, job: data }, call) {
      const job = validated(jobSchema, data, 'The job');
      const { name, rows, cols } = job.tensor;
      const chain = chainFrom(job.chain);
      const folder = new RunFolder(shared, job.run);
      // Redis has forgotten that it was done.
      if (folder.has(job.summary)) return name;

      collectBefore(4 * rows * cols);
      const weight = folder.read<Matrix>(job.weight);
      checkShape('weight', weight, rows, cols);
      const previous = job.previous ? folder.read<Compressed>(job.previous) : undefined;
      if (previous) checkShape('earlier result', previous.core, rows, cols);
      const gathered = gatheredFor(job, folder);
      for (const { data } of gathered.statistics ?? [])
        checkShape('Gram matrix', data.inputs ?? data.gram, data.inputs?.rows ?? cols, cols);

      const task = { tensor: { ...job.tensor, role: job.tensor.role as Role }, chain, previous, ...gathered };
      const monitor = monitorOf(call, new Warnings());
      const { result, ...summary } = carryOut({ readMatrix: () => weight }, task, job.stopAfter, monitor);
      if (job.result) folder.write(result, job.result);
      folder.write({ summary, host: hostname(), rounding: rounding() } satisfies SharedSummary, job.summary);
      return name;
    },
  };
}
