import type { PlanRequests } from '../../protocol/plan';
import { measureCurves } from '../curves';
import { planStep } from '../plan';
import type { Handlers } from '../serve';
import type { Working } from '../working';
import { measureBasis } from './basis';

export function planHandlers(working: Working): Handlers<PlanRequests> {
  return {
    curves: ({ recipe, ...request }, call) =>
      working(recipe, call, (workspace, monitor) =>
        measureCurves(workspace, { ...request, onMeasured: (layer) => call.emit({ kind: 'curve', layer }) }, monitor),
      ),

    budgetBasis: ({ recipe, step, cachedOnly = false }, call) =>
      working(recipe, call, async (workspace, monitor) => {
        const planned = planStep(workspace.model, step, workspace.source);
        for (const warning of planned.warnings) monitor.warn(warning);
        const { basis, secondsLeft } = await measureBasis(workspace, planned, cachedOnly, monitor);
        return { basis: secondsLeft === 0 ? basis : undefined, secondsLeft };
      }),
  };
}
