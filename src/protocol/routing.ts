// Which requests are heavy enough for a child process, and which may use a cluster.
import type { Recipe, Step } from './recipe';
import type { SolverRequests } from './requests';

/** The parameters that tell, of those requests that have them. */
interface Scope {
  recipe?: Recipe;
  seenSteps?: number;
  trains?: boolean;
  layers?: string[];
  tensor?: string;
  cachedOnly?: boolean;
  unasked?: boolean;
}

/** Requests that compute nothing, or nothing new. */
const LIGHT: readonly (keyof SolverRequests)[] = ['estimate', 'exportChoices'];

const isOneLayer = (layers?: string[]): boolean => layers?.length === 1 && !/[*?[{]/.test(layers[0]);

const spansLayers = ({ methods, layers }: Step): boolean => methods.length > 0 && !isOneLayer(layers);

/** True for a look into the cache, and for work that the user did not ask for. */
export function staysLocal(params: object): boolean {
  const { cachedOnly, unasked }: Scope = params;
  return Boolean(cachedOnly || unasked);
}

export function isWholeModel(name: keyof SolverRequests, params: object): boolean {
  const { recipe, seenSteps, trains, layers, tensor }: Scope = params;
  if (staysLocal(params) || LIGHT.includes(name) || tensor !== undefined) return false;
  return name === 'apply' ? Boolean(trains || recipe?.steps.slice(seenSteps).some(spansLayers)) : !isOneLayer(layers);
}
