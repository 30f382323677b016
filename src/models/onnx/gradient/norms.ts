// Normalizations, and the softmax.
import { integer } from '../../../formats/onnx/nodes';
import { countOf } from '../../../formats/storage-types';
import { standardize } from '../../../graph/gradient/reductions';
import type { Value } from '../../../graph/graph';
import { axesFrom, axisOf, type Lowering, rankOf, real, type Source } from './lowering';
import { perChannel } from './windows';

function epsilonOf({ node }: Source): number {
  return real(node, 'epsilon', 1e-5);
}

function affine(source: Source, x: Value, gain: Value, bias: Value): Value {
  return source.t.add(source.t.mul(x, perChannel(source, gain)), perChannel(source, bias));
}

function batchNorm(source: Source): Value {
  const { t, inputs } = source;
  const [x, gain, bias, mean, variance] = inputs;
  const scale = t.div(gain, t.op('Sqrt', [t.shift(variance, epsilonOf(source))]));
  return affine(source, x, scale, t.sub(bias, t.mul(mean, scale)));
}

function groupNorm(source: Source, groups: number): Value {
  const { t, inputs, dims } = source;
  const [x, gain, bias] = inputs;
  const [unit] = standardize(t, t.reshape(x, [dims[0], groups, -1]), [2], epsilonOf(source));
  // Before opset 21, the gain and the bias are one value for each group.
  const byGain = t.reshape(unit, [dims[0], t.count(gain), -1, ...dims.slice(3)]);
  return t.reshape(affine(source, byGain, gain, bias), dims);
}

function layerNorm(source: Source): Value {
  const { t, inputs } = source;
  const [x, gain, bias] = inputs;
  const scaled = t.mul(standardize(t, x, axesFrom(source, axisOf(source, -1)), epsilonOf(source))[0], gain);
  return bias ? t.add(scaled, bias) : scaled;
}

function rmsNorm(source: Source): Value {
  const { t, x, inputs } = source;
  const meanSquare = t.reduce('Mean', t.op('Pow', [x, t.scalar(2)]), axesFrom(source, axisOf(source, -1)));
  return t.mul(t.div(x, t.op('Sqrt', [t.shift(meanSquare, epsilonOf(source))])), inputs[1]);
}

/** `apply` works on the last axis. Before opset 13, all axes from the named one on count as one. */
function alongAxis(source: Source, apply: (rows: Value) => Value): Value {
  const { t, x, opset, dims } = source;
  const [axis, last] = [axisOf(source, opset < 13 ? 1 : -1), rankOf(source) - 1];
  if (opset < 13) return t.reshape(apply(t.reshape(x, [...dims.slice(0, axis), countOf(dims.slice(axis))])), dims);
  return t.swap(apply(t.swap(x, axis, last)), axis, last);
}

function logSoftmax(source: Source): Value {
  const { t } = source;
  return alongAxis(source, (rows) => {
    const lowered = t.sub(rows, t.reduce('Max', rows, [-1]));
    return t.sub(lowered, t.op('Log', [t.reduce('Sum', t.op('Exp', [lowered]), [-1])]));
  });
}

export const NORMS: Record<string, Lowering> = {
  BatchNormalization: {
    refuses: (node) => node.output.length > 1 || integer(node, 'spatial', 1) === 0,
    write: batchNorm,
  },
  InstanceNormalization: { write: (source) => groupNorm(source, source.dims[1]) },
  GroupNormalization: { write: (source) => groupNorm(source, integer(source.node, 'num_groups', 1)) },
  LayerNormalization: { write: layerNorm },
  RMSNormalization: { write: rmsNorm },
  SimplifiedLayerNormalization: { write: rmsNorm },
  Softmax: { write: (source) => alongAxis(source, (rows) => source.t.op('Softmax', [rows])) },
  LogSoftmax: { write: logSoftmax },
};
