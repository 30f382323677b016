// The slow tests: those that download Python packages or real models on first use, and the installs.
import { defineConfig } from 'vitest/config';
import unit from './vitest.config.mjs';

export default defineConfig({
  test: {
    ...unit.test,
    include: ['test/peers/**/*.test.ts', 'test/real/**/*.test.ts', 'test/install/*.test.ts'],
    exclude: [],
    fileParallelism: false,
    expect: { poll: { timeout: 300_000, interval: 200 } },
    testTimeout: 1_800_000,
    hookTimeout: 1_800_000,
  },
});
