import { writeFileSync } from 'node:fs';
import { dirname, isAbsolute, relative, resolve, sep } from 'node:path';
import * as z from 'zod';
import { writeAtomically } from '../base/atomic';
import { InputError } from '../base/errors';
import { didYouMean } from '../base/suggest';
import { readJson } from '../base/text';
import { RECIPE_VERSION, type Recipe, recipeSchema } from '../protocol/recipe';

/** The field names of the object at `path` in a value of this schema. */
function fieldsAt(schema: z.core.$ZodType, path: readonly PropertyKey[]): string[] {
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodDefault) return fieldsAt(schema.unwrap(), path);
  if (schema instanceof z.ZodArray) return fieldsAt(schema.element, path.slice(1));
  if (!(schema instanceof z.ZodObject)) return [];
  return path.length === 0 ? Object.keys(schema.shape) : fieldsAt(schema.shape[String(path[0])], path.slice(1));
}

/** Parses `value`, or throws one message that names the field at fault. */
export function validated<Schema extends z.ZodType>(schema: Schema, value: unknown, what: string): z.output<Schema> {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  // A mistyped field is also a missing one, and the typo is what to tell.
  const { issues } = parsed.error;
  const unknown = issues.find((issue) => issue.code === 'unrecognized_keys');
  const { path, message } = unknown ?? issues[0];
  const advice = unknown ? didYouMean(unknown.keys[0], fieldsAt(schema, path)) : '';
  throw new InputError(`${what} is not valid${path.length > 0 ? ` at ${path.join('.')}` : ''}. ${message}.${advice}`);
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
  return withPaths(validated(recipeSchema, json, `The recipe ${path}`), (file) => {
    if (file.includes('\0')) throw new InputError(`The recipe ${path} has a path with a zero character in it.`);
    return resolve(dirname(path), file);
  });
}

export async function writeRecipe(recipe: Recipe, path: string): Promise<void> {
  const portable = withPaths(recipe, (file) => {
    const fromRecipe = relative(dirname(path), file) || '.';
    return isAbsolute(fromRecipe) ? fromRecipe : fromRecipe.replaceAll(sep, '/');
  });
  await writeAtomically(path, (partial) => writeFileSync(partial, `${JSON.stringify(portable, null, 2)}\n`));
}
