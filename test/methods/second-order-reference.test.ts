// The layer errors of the authors' code on three SmolLM2 layers.
import { beforeAll, expect, it } from 'vitest';
import { nm, solve, unstructured } from '../support/layers';
import { describeShared } from '../support/needs';
import { REFERENCE_LAYERS, referenceLayer } from '../support/reference';

const TOLERANCE = 0.01;

const [half, most, twoOfFour] = [unstructured(0.5), unstructured(0.7), nm(2, 4)].map((pattern) => ({ pattern }));
const grouped = { bits: 3, groupSize: 64 };

const FIGURES = [
  ['magnitude', half, [0.02546, 0.08356, 0.06503]],
  ['magnitude', most, [0.08075, 0.21562, 0.19307]],
  ['magnitude', twoOfFour, [0.05284, 0.13376, 0.12807]],
  ['wanda', half, [0.01017, 0.05445, 0.03777]],
  ['wanda', most, [0.03203, 0.16927, 0.1204]],
  ['wanda', twoOfFour, [0.01999, 0.10304, 0.07599]],
  ['nowag', half, [0.01041, 0.05389, 0.03827]],
  ['nowag', most, [0.03271, 0.16899, 0.12238]],
  ['nowag', twoOfFour, [0.02025, 0.10363, 0.07728]],
  ['sparsegpt', half, [0.00657, 0.03831, 0.02296]],
  ['sparsegpt', most, [0.02216, 0.12507, 0.07876]],
  ['sparsegpt', twoOfFour, [0.01531, 0.07558, 0.04869]],
  ['obc', { ...half, options: { damping: 0.01 } }, [0.00531]],
  ['obc', { ...twoOfFour, options: { damping: 0.01 } }, [0.01358]],
  ['rtn', { bits: 4 }, [0.00801, 0.01986, 0.02429]],
  ['rtn', grouped, [0.01702, 0.04829, 0.04411]],
  ['gptq', { bits: 4 }, [0.00357, 0.00974, 0.01341]],
  ['gptq', grouped, [0.00841, 0.025, 0.02488]],
  ['gptq', { ...grouped, options: { activationOrder: true, staticGroups: true } }, [0.00637, 0.02326, 0.02033]],
  ['obq', { bits: 4, options: { damping: 0.01, clipping: false } }, [0.00507]],
];

describeShared('the reference errors of the baselines and second-order methods', () => {
  let layers = [];
  beforeAll(() => {
    layers = REFERENCE_LAYERS.map(referenceLayer);
  });

  it.each(FIGURES)('%s with %j matches or beats them', (id, spec, figures) => {
    for (const [index, figure] of figures.entries()) {
      const { error, warnings } = solve(id, layers[index].weight, layers[index].gram, spec);
      expect(error).toBeLessThan((1 + TOLERANCE) * figure);
      expect(warnings).toEqual([]);
    }
  });
});
