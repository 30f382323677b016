import { writeFileSync } from 'node:fs';
import { dirname, isAbsolute, relative, resolve, sep } from 'node:path';
import type * as z from 'zod';
import { writeAtomically } from '../base/atomic';
import { InputError } from '../base/errors';
import { readJson } from '../base/text';
import { RECIPE_VERSION, type Recipe, recipeSchema } from '../protocol/recipe';

/** Parses `value`, or throws one message that names the field at fault. */
export function validated<Schema extends z.ZodType>(schema: Schema, value: unknown, what: string): z.output<Schema> {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const [{ path, message }] = parsed.error.issues;
  throw new InputError(`${what} is not valid${path.length > 0 ? ` at ${path.join('.')}` : ''}. ${message}.`);
}

function withPaths(recipe: Recipe, convert: (path: string) => string): Recipe {
  const { path, stats } = recipe.calibration;
  return {
    ...recipe,
    checkpoint: convert(recipe.checkpoint),
    calibration: { ...recipe.calibration, path: path && convert(path), stats: stats && convert(stats) },
  };
}

export function readRecipe(path: string): Recipe {
  const json = readJson(path);
  const version = (json as { version?: unknown } | null)?.version;
  if (typeof version === 'number' && version > RECIPE_VERSION) {
    throw new InputError(`${path} is a recipe of version ${version}. Update SparseLens to open it.`);
  }
  return withPaths(validated(recipeSchema, json, `The recipe ${path}`), (file) => resolve(dirname(path), file));
}

export async function writeRecipe(recipe: Recipe, path: string): Promise<void> {
  const portable = withPaths(recipe, (file) => {
    const fromRecipe = relative(dirname(path), file) || '.';
    return isAbsolute(fromRecipe) ? fromRecipe : fromRecipe.replaceAll(sep, '/');
  });
  await writeAtomically(path, (partial) => writeFileSync(partial, `${JSON.stringify(portable, null, 2)}\n`));
}
