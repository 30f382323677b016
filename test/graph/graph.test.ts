import { expect, test } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder';
import { encodeGraph, prune } from '../../src/graph/graph';
import { createSession } from '../../src/graph/session';
import { SessionCache } from '../../src/graph/session-cache';

const vector = (...values) => ({ type: 'float32', dims: [values.length], data: Float32Array.from(values) });

function example(factor = 3) {
  const g = new GraphBuilder();
  const scaled = g.scale(g.input('x', [null]), factor);
  g.output('scaled', scaled);
  g.output('sum', g.add(scaled, g.mul(g.input('y', [null]), g.scalar(2))));
  return g;
}

test('a session gives every output', async () => {
  const session = await createSession(encodeGraph(example()));
  const feeds = { x: vector(1, 2), y: vector(10, 20) };
  expect(await session.run(feeds)).toEqual({ scaled: vector(3, 6), sum: vector(23, 46) });
  await session.release();
});

test('pruning leaves only what the outputs depend on', () => {
  const { inputs, constants, nodes } = prune(example(), ['scaled']);
  expect([[...inputs.keys()], constants.size, nodes.map(({ op }) => op)]).toEqual([['x'], 1, ['Mul', 'Identity']]);
});

function cacheOf(budget) {
  const cache = new SessionCache(budget);
  const built = [];
  async function run(factor, bytes, input = vector(1)) {
    const graph = () => built.push(factor) && example(factor);
    return (await cache.run({ key: String(factor), graph, bytes, feed: () => input })).scaled.data[0];
  }
  return { cache, built, run };
}

test('the cache drops the sessions used least recently once their arenas pass the budget', async () => {
  const { cache, built, run } = cacheOf(100);
  for (const factor of [2, 3, 2, 4, 2, 3]) expect(await run(factor, 40)).toBe(factor);
  expect(built).toEqual([2, 3, 4, 3]);
  await cache.release();
});

test('runs that overlap or fail do not harm each other, even if each is over the budget', async () => {
  const { cache, run } = cacheOf(100);
  const results = await Promise.allSettled([run(2, 500), run(3, 500, { ...vector(1), dims: [1, 1] }), run(4, 500)]);
  expect(results.map((result) => result.value ?? result.status)).toEqual([2, 'rejected', 4]);
  await cache.release();
});
