import { threadCount } from '../linalg/addon';
import { multiplyInto } from '../linalg/dense';
import { zeros } from '../linalg/matrix';

/** The share of a square GEMM's rate that whole runs reach. */
const EFFICIENCY = 0.7;

const rates = new Map<number, number>();

/** This machine's float32 GEMM rate in flops a second, measured once for each thread count. */
function gemmRate(): number {
  const size = 512;
  const measure = (): number => {
    const [product, factor] = [zeros(size, size), zeros(size, size)];
    const times = Array.from({ length: 6 }, () => {
      const started = performance.now();
      multiplyInto(product, factor, factor);
      return performance.now() - started;
    });
    return (2 * size ** 3) / (Math.min(...times) / 1000);
  };
  const rate = rates.get(threadCount()) ?? measure();
  rates.set(threadCount(), rate);
  return rate;
}

export function secondsFor(flops: number): number {
  return flops > 0 ? flops / (EFFICIENCY * gemmRate()) : 0;
}
