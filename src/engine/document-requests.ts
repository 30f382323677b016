import { METHODS } from '../methods/table';
import type { DocumentRequests } from '../protocol/requests';
import { AUTO_INFO } from './auto/declaration';
import { describeMethod, summarize } from './describe';
import type { OpenModels } from './open-models';
import { readRecipe, writeRecipe } from './recipe-file';
import type { Handlers } from './serve';

export function documentHandlers(models: OpenModels): Handlers<DocumentRequests> {
  return {
    inspect: async ({ path }) => summarize(await models.get(path)),
    methods: () => [...METHODS.map(describeMethod), AUTO_INFO],
    readRecipe: ({ path }) => readRecipe(path),
    async writeRecipe({ recipe, path }) {
      await writeRecipe(recipe, path);
      return null;
    },
  };
}
