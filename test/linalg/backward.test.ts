import fc from 'fast-check';
import { afterEach, expect, test } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { activateBackInPlace, attendBackInto, normalizeBackInPlace } from '../../src/linalg/backward';
import { addScaledInPlace, dot } from '../../src/linalg/elementwise';
import { ACTIVATIONS, activateInPlace, attendInto, normalizeInto } from '../../src/linalg/forward';
import { copyOf, submatrix, zerosLike } from '../../src/linalg/matrix';
import { gaussian, maxDifference } from '../support/layers';

/** Of the gradient's length. The differences are taken in float32. */
const TOLERANCE = 2e-3;
const STEP = 1e-2;
const upTo = (max) => fc.integer({ min: 1, max });

afterEach(() => setThreads());

/** How far `gradient` is from that of seed · forward(x), along itself and along a random direction. */
function gradientError(forward, x, seed, gradient) {
  const length = Math.sqrt(dot(gradient, gradient));
  const errors = [gradient, gaussian(x.rows, x.cols, 77)].map((direction) => {
    const unit = 1 / Math.sqrt(dot(direction, direction) || 1);
    const [ahead, behind] = [STEP, -STEP].map((by) =>
      dot(seed, forward(addScaledInPlace(copyOf(x), direction, by * unit))),
    );
    return Math.abs((ahead - behind) / (2 * STEP) - unit * dot(gradient, direction));
  });
  return Math.max(...errors) / (1 + length);
}

test.each(ACTIVATIONS)("%s's slope matches differences, also far out", (activation) => {
  // More values than one task takes.
  const [x, factor, seed] = [1, 2, 3].map((draw) => gaussian(3, 6000, draw));
  x.data.set([6, -6, 20, -20, 200, -200]);
  // Away from ReLU's kink.
  x.data.set(x.data.map((value) => value + 2 * STEP * Math.sign(value)));
  for (const by of [undefined, factor]) {
    const [ahead, behind] = [STEP, -STEP].map(
      (step) => activateInPlace({ ...x, data: x.data.map((value) => value + step) }, activation, by).data,
    );
    const expected = seed.data.map((value, at) => (value * (ahead[at] - behind[at])) / (2 * STEP));
    expect(maxDifference(activateBackInPlace(copyOf(seed), x, activation, by).data, expected)).toBeLessThan(TOLERANCE);
  }
});

test("both norms' gradients match differences", () => {
  const size = fc.integer({ min: 6, max: 70 });
  fc.assert(
    fc.property(upTo(5), upTo(3), size, fc.boolean(), fc.nat(1), (rows, runs, size, layer, gainShift) => {
      const [x, seed] = [1, 2].map((draw) => gaussian(rows, runs * size, draw));
      const norm = {
        gain: gaussian(1, size, 3),
        bias: layer ? gaussian(1, size, 4) : undefined,
        epsilon: 0.3,
        gainShift,
      };
      const forward = (moved) => normalizeInto(zerosLike(x), moved, norm);
      expect(gradientError(forward, x, seed, normalizeBackInPlace(copyOf(seed), x, norm))).toBeLessThan(TOLERANCE);
    }),
  );
});

test("attention's gradients match differences, for any window, sight and sharing of heads, on any number of threads", () => {
  // The longest have more runs of queries than there are tasks for a head.
  const length = fc.oneof(upTo(20), fc.integer({ min: 63, max: 130 }), fc.integer({ min: 255, max: 330 }));
  const sight = fc.option(upTo(150), { nil: undefined });
  fc.assert(
    fc.property(
      upTo(2),
      upTo(2),
      upTo(3),
      upTo(9),
      length,
      sight,
      (windows, keyHeads, group, headSize, length, sight) => {
        const [seed, ...inputs] = [group, group, 1, 1].map((heads, draw) =>
          gaussian(windows * length, heads * keyHeads * headSize, draw),
        );
        const attending = { headSize, length, sight, scale: 0.7 };
        const [one, three] = [1, 3].map((threads) => {
          setThreads(threads);
          return attendBackInto(gaussian(seed.rows, seed.cols + 2 * inputs[1].cols, 5), seed, inputs, attending);
        });
        expect(maxDifference(one.data, three.data)).toBe(0);
        let first = 0;
        for (const [at, x] of inputs.entries()) {
          const own = submatrix(
            one,
            undefined,
            Array.from({ length: x.cols }, () => first++),
          );
          const forward = (moved) => attendInto(zerosLike(seed), inputs.with(at, moved), attending);
          expect(gradientError(forward, x, seed, own), 'qkv'[at]).toBeLessThan(TOLERANCE);
        }
      },
    ),
    { numRuns: 25 },
  );
});
