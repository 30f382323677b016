// One level per layer under a budget: the dynamic programme of Optimal Brain Compression (Frantar and Alistarh, 2022).

export interface Choice {
  /** In any unit that adds up over layers: weights, bits, flops or seconds. Not negative. */
  readonly cost: number;
  readonly error: number;
}

/** The paper's levels: each removes a tenth of what the one before has left, up to the cap. */
export function sparsityLevels(cap = 0.99): number[] {
  const levels: number[] = [];
  for (let density = 1; 1 - density < cap; density *= 0.9) levels.push(1 - density);
  return [...levels, cap];
}

/**
 * The index of one choice per layer, with the least total error among those whose costs fit the budget; undefined
 * if even the cheapest do not. Partial sums within 1 / `buckets` of the budget count as one state. Unlike the
 * paper's rounded costs, a state keeps its true cost, so the budget is never exceeded.
 */
export function chooseLevels(
  layers: readonly (readonly Choice[])[],
  budget: number,
  buckets = 10_000,
): number[] | undefined {
  const cheapest = layers.map((choices) => Math.min(...choices.map(({ cost }) => cost)));
  // Costs are counted above each layer's cheapest, so every state can be completed.
  const spare = budget - cheapest.reduce((sum, cost) => sum + cost, 0);
  if (spare < -1e-12 * Math.abs(budget)) return undefined;
  const limit = Math.max(0, spare + 1e-12 * Math.abs(budget));
  const bucketsPerCost = limit > 0 ? buckets / limit : 0;
  const unreached = (): Float64Array => new Float64Array(buckets + 1).fill(Number.POSITIVE_INFINITY);

  let [costs, errors] = [unreached(), unreached()];
  costs[0] = errors[0] = 0;
  const links = layers.map((choices, layer) => {
    const [nextCosts, nextErrors] = [unreached(), unreached()];
    const link = { choice: new Int32Array(buckets + 1), from: new Int32Array(buckets + 1) };
    for (const [index, choice] of choices.entries()) {
      const extra = choice.cost - cheapest[layer];
      for (let from = 0; from <= buckets; from++) {
        const cost = costs[from] + extra;
        if (!(cost <= limit)) continue;
        const to = Math.round(cost * bucketsPerCost);
        const error = errors[from] + choice.error;
        if (error < nextErrors[to] || (error === nextErrors[to] && cost < nextCosts[to])) {
          nextCosts[to] = cost;
          nextErrors[to] = error;
          link.choice[to] = index;
          link.from[to] = from;
        }
      }
    }
    [costs, errors] = [nextCosts, nextErrors];
    return link;
  });

  let state = errors.reduce((best, error, bucket) => (error < errors[best] ? bucket : best), 0);
  const chosen: number[] = [];
  for (const link of links.reverse()) {
    chosen.unshift(link.choice[state]);
    state = link.from[state];
  }
  return chosen;
}
