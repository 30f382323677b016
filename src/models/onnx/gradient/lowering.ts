// How a node of a user's graph, in any opset, is written with the operators that have gradient rules.
import { range } from '../../../base/range';
import { attribute, integer, integers } from '../../../formats/onnx/nodes';
import type { NodeProto } from '../../../formats/onnx/proto';
import type { Dims, Tape } from '../../../graph/gradient/tape';
import type { Value } from '../../../graph/graph';

/** A node, with what one run has shown of it. On the tape every value is float32, and a truth value is 0 or 1. */
export interface Source {
  readonly t: Tape;
  readonly node: NodeProto;
  readonly opset: number;
  /** The first input, and all of them. One that is left out, or is no operand, is undefined. */
  readonly x: Value;
  readonly inputs: readonly Value[];
  /** The shape of the first output that is needed. */
  readonly dims: Dims;
  /** The contents of an input that `settings` lists. */
  setting(index: number): number[] | undefined;
}

export interface Lowering {
  /** The inputs that are no operands but sizes, axes and the like. They must follow from shapes alone. */
  readonly settings?: readonly number[];
  /** True if `write` gives all the outputs, and not only the first. */
  readonly allOutputs?: boolean;
  /** True for a form of the operator that `write` does not cover. */
  refuses?(node: NodeProto): boolean;
  write(source: Source): Value | Value[];
}

export function real(node: NodeProto, name: string, otherwise: number): number {
  const found = attribute(node, name);
  return found ? (found.f ?? 0) : otherwise;
}

export function text(node: NodeProto, name: string, otherwise: string): string {
  return Buffer.from(attribute(node, name)?.s ?? []).toString() || otherwise;
}

/** A list that older opsets give as an attribute, and newer ones as an input. */
export function listed({ node, setting }: Source, name: string, index: number): number[] | undefined {
  return integers(node, name) ?? setting(index);
}

export function rankOf({ t, x }: Source): number {
  return t.dims(x).length;
}

/** Counted from the front. */
export function axisOf(source: Source, otherwise: number): number {
  return (integer(source.node, 'axis', otherwise) + rankOf(source)) % rankOf(source);
}

export function axesFrom(source: Source, first: number): number[] {
  return range(rankOf(source)).slice(first);
}
