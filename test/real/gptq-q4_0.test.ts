// Our GPTQ export of SmolLM2 on Q4_0's grid against llama.cpp's own Q4_0 of the same weights, both run by llama.cpp.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { realModel } from '../../scripts/real-models.mjs';
import { startLlamaCpp } from '../support/consumer';
import { opened } from '../support/exports';
import { describeShared, root, scratchFolder, shared } from '../support/needs';

const [LENGTH, WINDOWS] = [512, 16];
const MOST_PERPLEXITY = 41.2;

describeShared('SmolLM2 as Q4_0', () => {
  const llamaCpp = startLlamaCpp();
  const scratch = scratchFolder();

  test("has a lower perplexity after GPTQ than after llama.cpp's rounding", async () => {
    const source = realModel('smollm2');
    const [ours, theirs] = [join(scratch, 'gptq.gguf'), join(scratch, 'rounded.gguf')];
    const calibration = [
      '--calibration',
      shared('data/text/c4-sample.txt'),
      '--samples',
      '32',
      '--length',
      `${LENGTH}`,
    ];
    const compress = ['compress', source, '--method', 'gptq', '--format', 'gguf-q4_0', '--out', ours, '--json'];
    const output = execFileSync(process.execPath, [
      join(root, 'dist/cli.js'),
      ...compress,
      ...calibration,
      '--cache',
      join(scratch, 'cache'),
    ]);
    expect(JSON.parse(output).warnings.filter((warning) => warning.includes('rounded'))).toEqual([]);
    await llamaCpp('quantize_q4_0', source, theirs);
    const typesOf = async (path) => (await opened(path)).tensors.map(({ name, dtype }) => `${name} ${dtype}`).sort();
    expect(await typesOf(ours)).toEqual(await typesOf(theirs));

    const text = readFileSync(shared('data/text/wiki.test.raw'), 'utf8').slice(0, 100_000);
    const tokens = (await llamaCpp('tokenize', ours, text)).slice(0, LENGTH * WINDOWS);
    const gptq = await llamaCpp('perplexity', ours, tokens, LENGTH);
    const rounded = await llamaCpp('perplexity', theirs, tokens, LENGTH);
    console.log(`Perplexity in llama.cpp: GPTQ ${gptq.toFixed(2)}, its own rounding ${rounded.toFixed(2)}`);
    expect(gptq).toBeLessThan(rounded);
    expect(gptq).toBeLessThanOrEqual(MOST_PERPLEXITY);
  });
});
