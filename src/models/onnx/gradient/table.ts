import { ARITHMETIC } from './arithmetic';
import type { Lowering } from './lowering';
import { NORMS } from './norms';
import { PRODUCTS } from './products';
import { SHAPES } from './shapes';
import { WINDOWS } from './windows';

/** The operators of a user's graph that gradients can pass through. */
export const LOWERINGS: ReadonlyMap<string, Lowering> = new Map(
  Object.entries({ ...ARITHMETIC, ...SHAPES, ...PRODUCTS, ...WINDOWS, ...NORMS }),
);
