import { defineConfig } from 'vitest/config';

/** The settings of every test that starts servers. */
export const WITH_SERVERS = {
  globalSetup: ['test/support/global-setup.ts'],
  testTimeout: 60_000,
  hookTimeout: 90_000,
};

export default defineConfig({
  test: {
    // Each file runs up to a dozen servers, and Sentinel takes a server that lacks CPU for dead.
    maxWorkers: 3,
    projects: [
      { test: { name: 'unit', include: ['test/unit/**/*.test.ts'], testTimeout: 60_000, isolate: false } },
      { test: { name: 'integration', include: ['test/integration/**/*.test.ts'], ...WITH_SERVERS } },
      { test: { name: 'faults', include: ['test/faults/**/*.test.ts'], ...WITH_SERVERS } },
    ],
  },
});
