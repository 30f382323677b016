// A model's files may be links, as in Hugging Face's cache, but not to the user's other files.
import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { loadTokenizer } from '../../src/data/tokenizer';
import { recipeOf, SAMPLE_MODEL, testEngine } from '../support/engine';
import { opened } from '../support/exports';
import { scratchFolder } from '../support/needs';
import { weight, writeModel } from '../support/onnx';

const scratch = scratchFolder();
const at = (...parts) => join(scratch, ...parts);
const { ask } = testEngine(at('cache'));
writeFileSync(at('private.json'), '{"private": true}');

function copied(name) {
  cpSync(SAMPLE_MODEL, at(name), { recursive: true });
  return at(name);
}

function withLink(name, file) {
  rmSync(join(copied(name), file), { force: true });
  symlinkSync(at('private.json'), at(name, file));
  return at(name);
}

function moveAndLink(file, to) {
  mkdirSync(dirname(to), { recursive: true });
  renameSync(file, to);
  symlinkSync(relative(dirname(file), to), file);
}

/** Each file links to its repository's blob, and that to a folder of its own among the blobs that repositories share. */
function intoHubCache(snapshot) {
  for (const [index, name] of readdirSync(snapshot).entries()) {
    const blob = join(snapshot, '../../blobs', name);
    moveAndLink(join(snapshot, name), blob);
    if (name !== 'config.json') moveAndLink(blob, at('hub/blobs', `0${index}`, name));
  }
  return snapshot;
}

async function exported(model) {
  const path = `${model}-out`;
  await ask('export', {
    recipe: recipeOf(model, [{ methods: ['magnitude'], layers: ['*.0.*q_proj'] }]),
    target: { path },
  });
  return path;
}

test("a model in Hugging Face's cache opens, tokenizes and exports whole", async () => {
  const snapshot = intoHubCache(copied('hub/models--a--b/snapshots/1'));
  const { checkpoint } = await opened(snapshot);
  expect(checkpoint.problems).toEqual([]);
  expect(loadTokenizer(checkpoint).encode('Once').length).toBeGreaterThan(0);
  expect(readdirSync(await exported(snapshot))).toEqual(readdirSync(SAMPLE_MODEL));
});

test('so does the external data of an ONNX model there', async () => {
  const snapshot = at('hub/models--a--onnx/snapshots/1');
  mkdirSync(snapshot, { recursive: true });
  const { rawData, ...described } = weight('w', [4, 4]);
  writeFileSync(join(snapshot, 'data'), rawData);
  const external = { ...described, dataLocation: 1, externalData: [{ key: 'location', value: 'data' }] };
  writeModel(join(snapshot, 'model.onnx'), [null, 4], [external], ['y = MatMul x w']);
  const { checkpoint } = await opened(join(intoHubCache(snapshot), 'model.onnx'));
  expect(new Uint8Array(checkpoint.readFloats('w').buffer)).toEqual(rawData);
});

test('a link to another file of the user is reported, and not copied into an export', async () => {
  const model = withLink('readme', 'README.md');
  symlinkSync('loop.txt', join(model, 'loop.txt'));
  expect((await opened(model)).checkpoint.problems).toEqual([
    expect.stringMatching(/README.md is a link that leads out/),
  ]);
  expect(existsSync(join(await exported(model), 'README.md'))).toBe(false);
});

test('nor is it read as the config', async () => {
  const { config, problems } = (await opened(withLink('config', 'config.json'))).checkpoint;
  expect([config, problems]).toEqual([{}, [expect.stringMatching(/config.json is a link that leads out/)]]);
});

test.each(['tokenizer.json', 'chat_template.jinja'])('nor as %s', async (name) => {
  const { checkpoint } = await opened(withLink(name, name));
  expect(() => loadTokenizer(checkpoint)).toThrow(`${name} is a link that leads out`);
});

test.each(['../private.json', at('private.json')])('an index cannot name %s', async (shard) => {
  const index = join(copied('index'), 'model.safetensors.index.json');
  writeFileSync(index, JSON.stringify({ weight_map: { a: shard } }));
  await expect(opened(index)).rejects.toThrow('which is not a file in its folder');
});
