import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/host/**', 'test/workbench/**', 'test/peers/**', 'test/real/**', 'test/install/npm.test.ts'],
    env: { ORT_DISABLE_TELEMETRY: '1' },
    setupFiles: ['test/support/setup.ts'],
    testTimeout: 180_000,
    hookTimeout: 180_000,
  },
});
