import type { PreviewRequests } from '../../protocol/plan';
import type { Handlers } from '../serve';
import { pinnedLevels } from './pins';
import { shareOut } from './share';
import { uniformSizes } from './share-size';

export const previewHandlers: Handlers<PreviewRequests> = {
  shareOut: ({ basis, budget }) =>
    shareOut(basis, budget, pinnedLevels(basis.layers, budget.pins ?? [], budget.size !== undefined)),

  sizeRange({ basis, pins }) {
    const sizes = uniformSizes(basis, pinnedLevels(basis.layers, pins, true));
    return [Math.min(...sizes), Math.max(...sizes)];
  },
};
