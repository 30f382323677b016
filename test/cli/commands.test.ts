// The command line's contract, and what it does with bad input.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { gramOf } from '../../src/linalg/dense';
import { CLI, commandLine } from '../support/cli';
import { SAMPLE_MODEL, SAMPLE_TEXT, writeMatrices } from '../support/engine';
import { correlatedGram, correlatedInputs, gaussian } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { readMatrix } from '../support/reference';

const folder = scratchFolder();
const { run, json, env } = commandLine(folder);
const at = (name) => join(folder, name);
const few = ['--samples', 4, '--length', 128];

const tiny = writeMatrices(at('tiny.safetensors'), { 'a.weight': gaussian(6, 16, 1), 'b.weight': gaussian(4, 10, 2) });
const stats = writeMatrices(at('stats.safetensors'), {
  'a.weight.gram': correlatedGram(16, 1),
  'b.weight.gram': correlatedGram(10, 2),
});

describe('commands', () => {
  test('inspect and methods', () => {
    const { format, architecture, tensors, problems } = json('inspect', SAMPLE_MODEL);
    expect([format, architecture, problems]).toEqual(['safetensors', 'llama', []]);
    expect(tensors.filter(({ compressible }) => compressible).every(({ name }) => name.endsWith('_proj.weight'))).toBe(
      true,
    );
    expect(json('methods').find(({ id }) => id === 'sparsegpt')).toMatchObject({
      needs: ['weights', 'gram'],
      patterns: ['unstructured', 'n:m'],
      options: { damping: { type: 'number', default: 0.01 } },
    });
  });

  test('compress writes a model that evaluates worse than the dense one, and run repeats it', () => {
    const { layers } = json(
      'compress',
      SAMPLE_MODEL,
      '--method',
      'sparsegpt',
      '--pattern',
      '2:4',
      ...few,
      '--out',
      'pruned',
    );
    expect(
      layers.every(
        ({ sparsity, error, method }) => sparsity === 0.5 && error > 0 && error < 1 && method === 'sparsegpt',
      ),
    ).toBe(true);
    const quality = json(
      'eval',
      'pruned',
      '--dense',
      SAMPLE_MODEL,
      '--data',
      SAMPLE_TEXT,
      '--length',
      64,
      '--windows',
      8,
    );
    expect(quality.tokens).toBe(8 * 63);
    expect(quality.perplexity).toBeGreaterThan(quality.dense.perplexity);

    const recipe = {
      version: 1,
      checkpoint: SAMPLE_MODEL,
      calibration: { samples: 4, length: 128 },
      steps: [{ methods: ['sparsegpt'], pattern: '2:4' }],
    };
    writeFileSync(at('r.sparselens.json'), `\ufeff// a comment\r\n${JSON.stringify(recipe)}`);
    json('run', 'r.sparselens.json', '--out', 'again', '--cache', 'second cache');
    expect(readFileSync(at('again/model.safetensors')).equals(readFileSync(at('pruned/model.safetensors')))).toBe(true);
  });

  test('calibrate and sensitivity', () => {
    json('calibrate', SAMPLE_MODEL, ...few, '--out', 'sample.safetensors');
    const measured = json('sensitivity', SAMPLE_MODEL, ...few).layers;
    expect(json('sensitivity', SAMPLE_MODEL, '--stats', 'sample.safetensors').layers).toEqual(measured);
    expect(measured.every(({ sensitivity }) => sensitivity > 0)).toBe(true);
  });

  test('an unknown architecture is pruned by magnitude, or from a statistics file', () => {
    const byMagnitude = json(
      'compress',
      tiny,
      '--method',
      'magnitude',
      '--sparsity',
      '25%',
      '--out',
      'm.safetensors',
    ).layers;
    expect(byMagnitude).toMatchObject([{ sparsity: 0.25, errorKind: 'weight' }, { sparsity: 0.25 }]);
    expect(readMatrix(at('m.safetensors'), 'a.weight').data.filter((value) => value === 0)).toHaveLength(24);
    const fromFile = json(
      'compress',
      tiny,
      '--method',
      'sparsegpt',
      '--stats',
      stats,
      '--set',
      'damping=0.1',
      '--out',
      's.safetensors',
    ).layers;
    expect(fromFile).toMatchObject([{ sparsity: 0.5, errorKind: 'output' }, { sparsity: 0.5 }]);
  });

  test('Ctrl+C ends a run, and leaves no output', async () => {
    const args = [
      CLI,
      'compress',
      tiny,
      '--method',
      'hassle-free',
      '--layers',
      'a',
      '--stats',
      stats,
      '--set',
      'iterations=1e9',
      '--out',
      'never.safetensors',
    ];
    const child = spawn(process.execPath, args, { cwd: folder, env });
    child.stderr.once('data', () => child.kill('SIGINT'));
    expect(await once(child, 'exit')).toEqual([130, null]);
    expect(readdirSync(folder).filter((name) => name.includes('never'))).toEqual([]);
  });
});

describe('a result with a warning', () => {
  const deadInput = correlatedInputs(80, 16, 3);
  for (let token = 0; token < 80; token++) deadInput.data[token * 16 + 5] = 0;

  test.each([
    ['a singular Gram matrix', gramOf(gaussian(3, 16, 1)), ['--set', 'damping=0'], /damping was raised from 0/],
    ['a dead input', gramOf(deadInput), [], /zero on all of the calibration data/],
  ])('%s', (_, gram, flags, warning) => {
    const path = writeMatrices(at('odd.safetensors'), { 'a.weight.gram': gram });
    const { layers, warnings } = json(
      'compress',
      tiny,
      '--method',
      'sparsegpt',
      '--layers',
      'a.*',
      '--stats',
      path,
      ...flags,
      '--out',
      'w.safetensors',
    );
    expect(warnings).toEqual([expect.stringMatching(warning)]);
    expect(layers[0].error).toBeLessThan(0.5);
  });

  test('an output whose name promises another format', () => {
    expect(json('compress', tiny, '--method', 'magnitude', '--out', 'misnamed.gguf').warnings).toEqual([
      expect.stringMatching(/written as safetensors/),
    ]);
  });

  test('an execution provider that this platform lacks', () => {
    const provider = process.platform === 'win32' ? 'coreml' : 'dml';
    const evaluate = (...flags) => json('eval', SAMPLE_MODEL, '--data', SAMPLE_TEXT, '--windows', 1, ...flags);
    expect(evaluate('--provider', provider)).toEqual({
      ...evaluate(),
      warnings: [expect.stringMatching(`${provider} is not available, so the model runs on the CPU`)],
    });
  });

  test('a width that the pattern does not divide, among others that it does', () => {
    const { layers, warnings } = json(
      'compress',
      tiny,
      '--method',
      'magnitude',
      '--pattern',
      '2:4',
      '--out',
      'w.safetensors',
    );
    expect(layers.map(({ name }) => name)).toEqual(['a.weight']);
    expect(warnings).toEqual([
      expect.stringMatching(/^b\.weight: .* 4 does not divide the width 10 \(sizes that fit: 2, 5, 10\)/),
    ]);
  });
});

describe('one message and status 2', () => {
  writeFileSync(at('cut.safetensors'), readFileSync(tiny).subarray(0, -40));
  writeFileSync(
    at('lfs.safetensors'),
    `version https://git-lfs.github.com/spec/v1\noid sha256:${'0'.repeat(64)}\nsize 12345\n`,
  );
  writeFileSync(
    at('bad.sparselens.json'),
    '{"version": 1, "checkpoint": "tiny.safetensors", "steps": [{"methods": ["wanda"], "sparsity": 2}]}',
  );
  const broken = gaussian(4, 8, 1);
  broken.data[5] = Number.NaN;
  writeMatrices(at('nan.safetensors'), { 'a.weight': broken });
  writeMatrices(at('narrow.safetensors'), { 'a.weight.gram': correlatedGram(8, 1) });
  cpSync(SAMPLE_MODEL, at('unknown'), { recursive: true });
  writeFileSync(at('unknown/config.json'), '{"model_type": "mamba"}');
  cpSync(SAMPLE_MODEL, at('misconfigured'), { recursive: true });
  writeFileSync(at('misconfigured/config.json'), '{"model_type": "llama",\n"hidden_size": many}');
  const compress = (model, ...flags) => ['compress', model, '--out', 'refused', '--method', ...flags];

  test.each([
    [compress('missing.gguf', 'magnitude'), /missing\.gguf.*no such file/],
    [compress('cut.safetensors', 'magnitude'), /b\.weight.*truncated/],
    [compress('lfs.safetensors', 'magnitude'), /Git LFS pointer/],
    [compress('nan.safetensors', 'magnitude'), /a\.weight holds 1 NaN/],
    [compress('unknown', 'wanda'), /mamba/],
    [compress('misconfigured', 'wanda'), /config\.json is not valid JSON: .* on line 2/],
    [compress(tiny, 'SPARSEGPT'), /Did you mean "sparsegpt"/],
    [compress(tiny, 'wanda', '--stats', 'narrow.safetensors'), /is 8 × 8, but the layer needs 16 × 16/],
    [compress(tiny, 'magnitude', '--pattern', '2:4', '--layers', 'b'), /4 does not divide the width 10/],
    [compress(tiny, 'magnitude', '--sparsty', '0.5'), /Did you mean --sparsity/],
    [compress(tiny, 'sparsgpt'), /Did you mean "sparsegpt"/],
    [compress(tiny, 'magnitude', '--layers', 'a.wieght'), /Did you mean "a\.weight"/],
    [compress(tiny, 'sparsegpt', '--set', 'dampng=1'), /Did you mean "damping"/],
    [compress(tiny, 'magnitude', '--sparsity', '1.5'), /--sparsity/],
    [compress(tiny, 'magnitude', '--pattern', '5:4'), /5:4 cannot be met/],
    [compress(tiny, 'magnitude', '--pattern', '2:4', '--sparsity', '0.5'), /not both/],
    [compress(tiny, 'magnitude', '--bits', '4'), /takes no bit width/],
    [compress(tiny, 'rtn,magnitude'), /already quantized/],
    [['compress', tiny, '--method', 'magnitude', '--out', tiny], /never/],
    [['run', 'bad.sparselens.json', '--out', 'refused'], /steps\.0\.sparsity/],
    [['eval', SAMPLE_MODEL, '--data', 'none.txt'], /none\.txt.*no such file/],
  ])('%j', (args, cause) => {
    const { status, stdout, stderr } = run(...args, '--json');
    expect([status, stdout]).toEqual([2, '']);
    expect(stderr.trim().split('\n')).toEqual([expect.stringMatching(cause)]);
    expect(existsSync(at('refused'))).toBe(false);
  });
});
