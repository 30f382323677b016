// What scripts, recipes and key bindings rely on, as one line for each fact.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { contributes } from '../../package.json';
import { EXPORTERS } from '../../src/engine/export/table';
import { SAMPLE_MODEL, SAMPLE_TEXT } from '../support/engine';
import { root } from '../support/needs';

const fixture = (name) => join(root, 'test/fixtures', name);
const [TINY, STATS] = ['model', 'statistics'].map((name) => fixture(`version-1/${name}.safetensors`));
const RECIPE = `${TINY}.sparselens.json`;
const FEW = ['--samples', 1, '--length', 16];

/** By the name under which its fields are recorded. */
const JSON_RUNS = {
  inspect: ['inspect', SAMPLE_MODEL],
  compress: ['compress', TINY, '--method', 'wanda', '--stats', STATS, '--out', 'a.safetensors'],
  run: ['run', RECIPE, '--out', 'b.safetensors'],
  calibrate: ['calibrate', SAMPLE_MODEL, ...FEW, '--out', 'c.safetensors'],
  sensitivity: ['sensitivity', TINY, '--stats', STATS],
  curves: ['sensitivity', TINY, '--stats', STATS, '--levels', '0.5,2:4'],
  eval: ['eval', SAMPLE_MODEL, '--dense', SAMPLE_MODEL, '--data', SAMPLE_TEXT, ...FEW],
  diff: ['diff', TINY, 'a.safetensors'],
  cache: ['cache'],
  report: ['report', RECIPE, '--out', 'd.csv'],
};
/** Objects whose keys are data. */
const OPEN_ENDED = /\.(notes|options|settings)$/;

function jsonFacts(value, path) {
  if (value === null) return [];
  if (Array.isArray(value)) return [`${path}: array`, ...value.flatMap((item) => jsonFacts(item, `${path}[]`))];
  const fields = typeof value === 'object' && !OPEN_ENDED.test(path) ? Object.entries(value) : [];
  return [`${path}: ${typeof value}`, ...fields.flatMap(([key, field]) => jsonFacts(field, `${path}.${key}`))];
}

function schemaFacts(schema, path) {
  return [
    ...[schema.type ?? []].flat().map((type) => `${path}: ${type}`),
    ...(schema.enum ?? []).map((choice) => `${path} = ${choice}`),
    ...(schema.anyOf ?? []).flatMap((each) => schemaFacts(each, path)),
    ...(schema.items ? schemaFacts(schema.items, `${path}[]`) : []),
    ...Object.entries(schema.properties ?? {}).flatMap(([key, field]) => schemaFacts(field, `${path}.${key}`)),
  ];
}

/** From --help: "compress --out VALUE", with a further line for each choice. */
function flagFacts(run) {
  const commands = [...run('--help').stdout.matchAll(/^ {2}(?!help)([a-z]+) /gm)].map(([, name]) => name);
  return commands.flatMap((command) => {
    const [usage, ...entries] = run(command, '--help').stdout.split(/^ {2}(?=-)/m);
    const flags = entries.flatMap((entry) => {
      const [, flag, value] = /^(--[\w-]+)( <)?/.exec(entry) ?? [];
      const choices = /\(choices:([^)]*)/.exec(entry)?.[1].match(/[\w-]+/g) ?? [];
      const facts = [`${flag}${value ? ' VALUE' : ''}`, ...choices.map((choice) => `${flag} = ${choice}`)];
      return flag ? facts.map((fact) => `flag ${command} ${fact}`) : [];
    });
    return [`command ${command}: ${usage.split('\n')[0].match(/</g)?.length ?? 0} arguments`, ...flags];
  });
}

function methodFacts({ id, patterns, settings, options }) {
  return [
    `method ${id}`,
    ...patterns.map((pattern) => `method ${id} pattern ${pattern}`),
    ...Object.keys(settings).map((field) => `method ${id} takes ${field}`),
    ...Object.entries(options).flatMap(([key, option]) => schemaFacts(option, `option ${id}.${key}`)),
  ];
}

export function currentSurface({ run, json }) {
  const methods = json('methods');
  const facts = [
    ...flagFacts(run),
    ...jsonFacts(methods, 'json methods'),
    ...Object.entries(JSON_RUNS).flatMap(([name, args]) => jsonFacts(json(...args), `json ${name}`)),
    ...methods.flatMap(methodFacts),
    ...EXPORTERS.map(({ id }) => `format ${id}`),
    ...schemaFacts(JSON.parse(readFileSync(join(root, 'dist/recipe.schema.json'), 'utf8')), 'recipe'),
    ...Object.entries(contributes.configuration.properties).flatMap(([key, schema]) =>
      schemaFacts(schema, `setting ${key}`),
    ),
    ...contributes.commands.map(({ command }) => `editor command ${command}`),
    ...contributes.customEditors.map(({ viewType }) => `editor ${viewType}`),
    ...contributes.views.sparselens.map(({ id }) => `editor view ${id}`),
  ];
  return [...new Set(facts)].sort();
}
