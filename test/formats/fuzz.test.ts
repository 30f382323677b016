// A damaged file gives a result or an InputError. SPARSELENS_FUZZ_RUNS makes the search longer.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ggufFile, ggufKey } from '../../src/formats/gguf/write';
import { writeOutputFile } from '../../src/formats/output';
import { MANIFEST_KEY } from '../../src/formats/packed/manifest';
import { damagedJson, tolerate } from '../support/damage';
import { testEngine } from '../support/engine';
import { root, scratchFolder } from '../support/needs';
import { withModel } from '../support/networks';
import { ints, node, tensor, weight, writeModel } from '../support/onnx';

const RUNS = Number(process.env.SPARSELENS_FUZZ_RUNS ?? 200);
const folder = scratchFolder();
const fixture = (name) => join(root, 'test/fixtures', name);

function ggufSeed() {
  const keys = [
    ggufKey('general.architecture', 'string', 'llama'),
    ggufKey('general.alignment', 'u32', 32),
    ggufKey('names', 'string', ['a', 'b']),
  ];
  const entry = { name: 'blk.0.attn_q.weight', dtype: 'Q8_0', shape: [2, 32], data: () => new Uint8Array(68) };
  writeOutputFile(join(folder, 'seed.gguf'), ggufFile(keys, [entry]));
  return join(folder, 'seed.gguf');
}

const onnxSeed = writeModel(
  join(folder, 'seed.onnx'),
  [null, 2, 2, 2],
  [
    weight('k', [2, 1, 1, 2]),
    ints('shape', [-1, 2]),
    weight('s', [2]),
    tensor('q', 'int4', [2, 2], Uint8Array.of(1, 2)),
    tensor('n', 'uint8', [2, 1, 8], new Uint8Array(16)),
  ],
  [
    node('c = Conv x k', { group: 2 }),
    'd = DequantizeLinear q s',
    node('t = Transpose d', { perm: [1, 0] }),
    'r = Reshape t shape',
    node('g = Gemm c r', { transB: 1 }),
    node('y = MatMulNBits g n s', { K: 2, N: 2, block_size: 16 }),
  ],
);

const SEEDS = [
  'version-1/model.safetensors',
  'storage/float8.safetensors',
  ...['version-1-dense.safetensors', 'version-1.safetensors'].map((name) => `packed/${name}`),
  ...['training.ckpt', 'legacy.pth', 'module.pt'].map((name) => `pytorch/${name}`),
  ...['fortran.npy', 'zip64.npz', 'deflated.npz'].map((name) => `numpy/${name}`),
].map(fixture);

/** Extreme bytes make sizes, and digits keep JSON and NumPy's headers well-formed. */
const byte = fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 127, 128, 255), fc.integer({ min: 48, max: 57 }));

async function readEverything(path) {
  await withModel(path, async (model) => {
    if (!model.cannotRun) model.network();
    for (const { name, rows, cols } of model.tensors) {
      await (async () => expect(model.readMatrix(name).data).toHaveLength(rows * cols))().catch(tolerate);
    }
  }).catch(tolerate);
}

it.each([...SEEDS, ggufSeed(), onnxSeed].map((path) => [basename(path), readFileSync(path)]))('%s', (name, seed) => {
  const position = fc.noBias(fc.nat(seed.length - 1));
  const edits = fc.array(fc.tuple(position, byte, fc.constantFrom(1, 1, 1, 4, 8)), { minLength: 1, maxLength: 3 });
  const path = join(folder, `damaged-${name}`);
  const property = fc.asyncProperty(
    edits,
    fc.oneof({ weight: 7, arbitrary: fc.constant(undefined) }, position),
    (changes, cut) => {
      const bytes = Uint8Array.from(seed);
      for (const [at, value, length] of changes) bytes.fill(value, at, at + length);
      writeFileSync(path, bytes.subarray(0, cut));
      return readEverything(path);
    },
  );
  return fc.assert(property, { numRuns: RUNS });
});

// Changed bytes seldom leave JSON valid, so these change its values instead.
const inHeader = (bytes, header) => {
  const json = Buffer.from(JSON.stringify(header));
  const length = new Uint8Array(BigUint64Array.of(BigInt(json.length)).buffer);
  return Buffer.concat([length, json, bytes.subarray(8 + bytes.readUInt32LE())]);
};
const headerOf = (bytes) => JSON.parse(bytes.toString('utf8', 8, 8 + bytes.readUInt32LE()));

function readDamaged(seed, path, bytesOf, opened = path) {
  const property = fc.asyncProperty(damagedJson(seed), (value) => {
    writeFileSync(path, bytesOf(value));
    return readEverything(opened);
  });
  return fc.assert(property, { numRuns: RUNS });
}

it('the values of a safetensors header', () => {
  const bytes = readFileSync(fixture('storage/float8.safetensors'));
  return readDamaged(headerOf(bytes), join(folder, 'header.safetensors'), (header) => inHeader(bytes, header));
});

it('the values of a packed manifest', () => {
  const bytes = readFileSync(fixture('packed/version-1.safetensors'));
  const header = headerOf(bytes);
  const withManifest = (manifest) => ({ ...header.__metadata__, [MANIFEST_KEY]: JSON.stringify(manifest) });
  return readDamaged(JSON.parse(header.__metadata__[MANIFEST_KEY]), join(folder, 'manifest.safetensors'), (manifest) =>
    inHeader(bytes, { ...header, __metadata__: withManifest(manifest) }),
  );
});

it.each([
  ['architectures/llama-yarn', 'config.json'],
  ['storage/compressed-tensors', 'config.json'],
  ['pytorch/sharded', 'pytorch_model.bin.index.json'],
])('the values of %s/%s', (model, name) => {
  const copy = join(folder, model);
  cpSync(fixture(model), copy, { recursive: true });
  return readDamaged(JSON.parse(readFileSync(join(copy, name), 'utf8')), join(copy, name), JSON.stringify, copy);
});

const { ask } = testEngine(join(folder, 'cache'));

it('the values of a recipe', () => {
  cpSync(fixture('version-1'), join(folder, 'recipe'), { recursive: true });
  const path = join(folder, 'recipe', 'model.safetensors.sparselens.json');
  const seed = JSON.parse(readFileSync(path, 'utf8'));
  const pins = [{ layers: 'a.*', sparsity: 0.25 }];
  seed.steps.push({ methods: ['wanda'], sparsity: 0.5, allocate: 'dp', pins, fromDense: true });
  const plan = async () => ask('estimate', { recipe: await ask('readRecipe', { path }) });
  const property = fc.asyncProperty(damagedJson(seed), async (recipe) => {
    writeFileSync(path, JSON.stringify(recipe));
    await plan().catch(tolerate);
  });
  writeFileSync(path, JSON.stringify(seed));
  return plan().then(() => fc.assert(property, { numRuns: RUNS }));
});
