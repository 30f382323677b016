import { CONVOLUTION } from './convolution';
import { ELEMENTWISE } from './elementwise';
import { LAYOUT } from './layout';
import { PRODUCTS } from './products';
import { REDUCTIONS } from './reductions';
import type { Operator } from './tape';

/** The operators that a tape takes. Their rules write only these, so a gradient can be differentiated again. */
export const OPERATORS: Readonly<Record<string, Operator>> = {
  ...ELEMENTWISE,
  ...LAYOUT,
  ...PRODUCTS,
  ...REDUCTIONS,
  ...CONVOLUTION,
};
