import { defineConfig } from "vitest/config";

const shared = {
  globalSetup: "test/support/global-setup.ts",
  testTimeout: 90_000,
  hookTimeout: 120_000,
  expect: { poll: { timeout: 20_000 } },
};

export default defineConfig({
  test: {
    // Most tests wait for a lease or a time limit, so there are more workers than cores.
    maxWorkers: 4,
    projects: [
      { test: { ...shared, name: "core", include: ["test/**/*.test.ts"], exclude: ["test/interop/**"] } },
      { test: { ...shared, name: "interop", include: ["test/interop/*.test.ts"], testTimeout: 300_000 } },
    ],
  },
});
