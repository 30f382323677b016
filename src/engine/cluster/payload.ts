// What a job's entries hold, besides plain weights and results.
import { createHash } from 'node:crypto';
import { silentMonitor } from '../../base/monitor';
import { Random } from '../../base/random';
import { gramOf } from '../../linalg/dense';
import type { Matrix } from '../../linalg/matrix';
import { resolveChain, runChain } from '../../methods/chain';
import type { Aim } from '../../methods/dense-target';
import { Statistics, type StatisticsData } from '../../methods/statistics';
import type { Summary } from '../order';
import type { Gathered } from '../statistics/for-pass';

export interface SharedStatistics {
  readonly statistics: readonly StatisticsData[];
  readonly aims?: readonly (Omit<Aim, 'statistics'> & { statistics: StatisticsData })[];
  readonly outputGrams?: Gathered['outputGrams'];
}

export function sharedFrom({ statistics = [], aims, outputGrams }: Gathered): SharedStatistics {
  return {
    outputGrams,
    statistics: statistics.map(({ data }) => data),
    aims: aims?.map((aim) => ({ ...aim, statistics: aim.statistics.data })),
  };
}

export function gatheredFrom({ statistics, aims, outputGrams }: SharedStatistics): Gathered {
  return {
    outputGrams,
    statistics: statistics.map((data) => new Statistics(data)),
    aims: aims?.map((aim) => ({ ...aim, statistics: new Statistics(aim.statistics) })),
  };
}

export interface SharedSummary {
  readonly summary: Summary;
  readonly host: string;
  readonly rounding: string;
}

function sampleRounding(): string {
  const random = new Random(1);
  const drawn = (rows: number, cols: number): Matrix => ({
    rows,
    cols,
    data: Float32Array.from({ length: rows * cols }, () => random.normal()),
  });
  const [rows, cols] = [32, 64];
  const statistics = new Statistics({ gram: gramOf(drawn(2048, cols)) });
  const layer = { rows, cols, inputSize: 1, inputKind: 'neuron' } as const;
  const problem = { layer, weight: drawn(rows, cols), statistics };
  const hash = createHash('sha256');
  for (const spec of [{ methods: ['sparsegpt'] }, { methods: ['armor'], options: { iterations: 3 } }]) {
    hash.update(runChain(resolveChain(spec), problem, silentMonitor).result.core.data);
  }
  return hash.digest('hex');
}

let sampled: string | undefined;

/** Tells processors apart by a small solve: the order of the kernels' sums follows vector width and cache size. */
export function rounding(): string {
  sampled ??= sampleRounding();
  return sampled;
}
