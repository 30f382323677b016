import type { LayerState } from '../../src/protocol/reports';
import { figure } from './dom';
import { formatPercent, formatValue } from './format';

export { methodName } from './format';

export function errorName({ errorKind }: Pick<LayerState, 'errorKind'>): string {
  return errorKind === 'weight' ? 'weight error' : 'output error';
}

export function layerFigures(layer: LayerState): HTMLElement[] {
  return [
    figure('figure-error', errorName(layer), formatValue(layer.error), layer.error),
    figure('figure-sparsity', 'sparsity', formatPercent(layer.sparsity), layer.sparsity),
    figure('figure-bits', 'bits per weight', layer.bitsPerWeight.toFixed(2), layer.bitsPerWeight),
  ];
}
