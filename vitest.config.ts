import { defineConfig } from "vitest/config";

const shared = { globalSetup: "test/support/global-setup.ts", testTimeout: 60_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    // The fault tests hold the service to deadlines, so no other file may compete for the cores.
    fileParallelism: false,
    projects: [
      { test: { ...shared, name: "core", include: ["test/*.test.ts"] } },
      { test: { ...shared, name: "interop", include: ["test/interop/*.test.ts"], testTimeout: 300_000 } },
    ],
  },
});
