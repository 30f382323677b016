import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/host/**', 'test/workbench/**', 'test/peers/**', 'test/real/**', 'test/install/npm.test.ts'],
    env: { ORT_DISABLE_TELEMETRY: '1' },
    setupFiles: ['test/support/setup.ts'],
    // By default one core is left idle, which on two cores is half of them.
    maxWorkers: '100%',
    testTimeout: 180_000,
    hookTimeout: 180_000,
  },
});
