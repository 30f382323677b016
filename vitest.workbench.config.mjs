// The tests that install sparselens.vsix into a real workbench and click through it.
import { defineConfig } from 'vitest/config';
import unit from './vitest.config.mjs';

export default defineConfig({
  test: {
    ...unit.test,
    include: ['test/workbench/**/*.test.ts'],
    exclude: [],
    fileParallelism: false,
    expect: { poll: { timeout: 60_000, interval: 100 } },
  },
});
