// The parts of the webview that need no page.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { scaleOf } from '../../src/protocol/drawing/scale';
import { formatCount, formatValue, shortName } from '../../webview/common/format';
import { between, Camera, wholeOf } from '../../webview/heatmap/camera';

describe('the camera', () => {
  const plot = { x: 50, y: 20, width: 800, height: 400 };
  const shape = { rows: 128_000, cols: 4096 };
  const whole = new Camera(shape, plot, wholeOf(shape));
  const zoom = (camera, ...how) => new Camera(shape, plot, camera.zoomed(...how));

  test('zooms from the whole matrix to square single weights round the pointer, and back', () => {
    let camera = whole;
    expect(camera.level).toEqual({ rowLevel: 9, colLevel: 3 });
    for (let step = 0; step < 40; step++) camera = zoom(camera, 1.5, 333, 217.001);
    expect(camera.entryAt(333, 217.001)).toEqual(whole.entryAt(333, 217.001));
    expect(camera.level).toEqual({ rowLevel: 0, colLevel: 0 });
    expect(camera.cellWidth).toBeCloseTo(camera.cellHeight);
    for (let step = 0; step < 40; step++) camera = zoom(camera, 1 / 1.5);
    expect(camera.view).toEqual(wholeOf(shape));
  });

  test('stays inside the matrix, with cells of more than a pixel', () => {
    const number = fc.integer({ min: -1e6, max: 1e6 });
    fc.assert(
      fc.property(fc.record({ top: number, left: number, rows: number, cols: number }), (wanted) => {
        const { view, level, cellWidth, cellHeight } = new Camera(shape, plot, wanted);
        expect(Math.min(view.top, view.left)).toBeGreaterThanOrEqual(0);
        expect(Math.max(view.top + view.rows - shape.rows, view.left + view.cols - shape.cols)).toBeLessThan(1e-6);
        expect(Math.min(cellWidth * 2 ** level.colLevel, cellHeight * 2 ** level.rowLevel)).toBeGreaterThan(1);
      }),
    );
  });

  test('keeps its goal in view while it glides there', () => {
    const goal = whole.closeTo({ row: 90_000, col: 17 });
    for (const share of [0, 0.3, 0.7, 1]) {
      const { top, rows } = between(whole.view, goal, share);
      expect(top).toBeLessThan(90_000);
      expect(top + rows).toBeGreaterThan(90_001);
    }
  });
});

describe('colour scales', () => {
  const quantiles = Float32Array.from({ length: 1001 }, (_, k) => (k < 1000 ? 10 ** (k / 250 - 4) : 100));

  test.each(['linear', 'log', 'percentile'])(
    '%s rises with the value, and its ticks are where their values are',
    (kind) => {
      for (const values of ['signed', 'size']) {
        const { position, ticks } = scaleOf({ values }, kind, quantiles);
        const positions = [0, 0.002, 0.05, 0.5].map(position);
        expect(positions[0]).toBe(values === 'signed' ? 0.5 : 0);
        expect(positions.slice(1).every((next, k) => next > positions[k])).toBe(true);
        expect(position(100)).toBe(1);
        expect(position(Number.NaN)).toBeNaN();
        expect(ticks.length).toBeGreaterThan(2);
        for (const tick of ticks)
          expect(position(Number(tick.label.replaceAll('−', '-')))).toBeCloseTo(tick.position, 2);
      }
    },
  );

  test('one outlier does not flatten a linear scale, which says that it is cut', () => {
    const { position, overflows } = scaleOf({ values: 'signed' }, 'linear', quantiles);
    expect(position(-0.5)).toBeCloseTo(0.25, 1);
    expect(overflows).toEqual([true, true]);
  });

  test('a pruned weight with a score of zero is still on the pruned side', () => {
    const { position } = scaleOf({ values: 'marked' }, 'log', quantiles);
    expect(position(-0)).toBeLessThan(0.5);
    expect(position(0)).toBeGreaterThan(0.5);
  });

  test('shares that huddle are spread out, and those of single weights are not', () => {
    const huddled = scaleOf(
      { values: 'share' },
      'linear',
      quantiles.map((_, k) => 0.8 + k / 1e4),
    );
    expect(huddled.position(0.89) - huddled.position(0.81)).toBeGreaterThan(0.75);
    expect(
      [0, 1].map(
        scaleOf(
          { values: 'share' },
          'linear',
          quantiles.map(() => 1),
        ).position,
      ),
    ).toEqual([0, 1]);
  });
});

test('figures and names are worded briefly', () => {
  const values = [0, -0.031_46, 1.2e-7, 100, 3e5, Number.NaN, -Infinity];
  expect(values.map((value) => formatValue(value))).toEqual(['0', '−0.0315', '1.2e−7', '100', '3e5', 'NaN', '−∞']);
  expect([999, 999_900, 134_515_008].map(formatCount)).toEqual(['999', '1M', '135M']);
  expect(['model.layers.1.mlp.up.weight', 'model.weight', 'weight'].map(shortName)).toEqual([
    'layers.1.mlp.up',
    'model',
    'weight',
  ]);
});
