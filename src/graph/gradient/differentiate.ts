// Reverse-mode differentiation, which writes the gradients onto the tape that holds the forward pass.
import type { Value } from '../graph';
import { paddingOf } from './layout';
import type { Tape } from './tape';

/** Entries `start` to `end` of one axis of a gradient that is zero elsewhere. */
interface Piece {
  readonly value: Value;
  readonly start: number;
  readonly end: number;
}

function widened(t: Tape, { value, start, end }: Piece, axis: number, from: number, to: number): Value {
  return t.pad(value, axis, start - from, to - end);
}

/** Adds the pieces where they overlap, and joins them where they do not. */
function joinPieces(t: Tape, pieces: readonly Piece[], axis: number, size: number): Value {
  const apart: Piece[] = [];
  for (const piece of pieces.toSorted((a, b) => a.start - b.start || a.end - b.end)) {
    const last = apart.at(-1);
    if (!last || last.end <= piece.start) apart.push(piece);
    else {
      const [start, end] = [last.start, Math.max(last.end, piece.end)];
      const value = t.add(widened(t, last, axis, start, end), widened(t, piece, axis, start, end));
      apart[apart.length - 1] = { value, start, end };
    }
  }
  const parts = apart.map((piece, at) => widened(t, piece, axis, at ? piece.start : 0, apart[at + 1]?.start ?? size));
  return t.concat(parts, axis);
}

/** The gradient of a slice is padded to the whole. Those of many slices are joined without that padding. */
function total(t: Tape, terms: readonly Value[]): Value {
  const whole = terms.filter((term) => !t.producer(term, 'Pad'));
  const byAxis = new Map<number, Piece[]>();
  for (const node of terms.flatMap((term) => t.producer(term, 'Pad') ?? [])) {
    const { axis, before, after } = paddingOf(t, node);
    const piece = { value: node.inputs[0], start: before, end: t.dims(node.output)[axis] - after };
    byAxis.set(axis, [...(byAxis.get(axis) ?? []), piece]);
  }
  const joined = [...byAxis].map(([axis, pieces]) => joinPieces(t, pieces, axis, t.dims(terms[0])[axis]));
  return [...whole, ...joined].reduce((sum, term) => t.add(sum, term));
}

/** `sources`, and the values that depend on them; if `smoothly`, only through operators that pass a gradient on. */
export function dependents(t: Tape, sources: Iterable<Value>, smoothly = false): Set<Value> {
  const found = new Set(sources);
  for (const { op, inputs, output } of t.nodes) {
    if ((!smoothly || t.operators[op].gradient) && inputs.some((input) => found.has(input))) found.add(output);
  }
  return found;
}

/**
 * The gradient of Σ value · seed, over the pairs in `seeds`, for each target. The seeds count as constants. A target
 * may be any float value, also one that is computed.
 */
export function differentiate(
  t: Tape,
  seeds: readonly (readonly [Value, Value])[],
  targets: readonly Value[],
): Value[] {
  const active = dependents(t, targets, true);
  const terms = new Map<Value, Value[]>();
  const contribute = (value: Value, term: Value): void => void terms.set(value, [...(terms.get(value) ?? []), term]);
  for (const [value, seed] of seeds) if (active.has(value)) contribute(value, seed);
  for (const node of t.nodes.toReversed()) {
    const own = terms.get(node.output);
    if (!own) continue;
    const dy = total(t, own);
    for (const [index, input] of node.inputs.entries()) {
      const term = active.has(input) ? t.operators[node.op].gradient?.(t, node, dy, index) : undefined;
      if (term) contribute(input, t.sumTo(term, t.dims(input)));
    }
  }
  return targets.map((target) => total(t, terms.get(target) ?? [t.filled(t.dims(target), 0)]));
}
