import { defineConfig } from "vitest/config";
import { SlowestFirst } from "./test/support/sequencer.js";

const shared = {
  globalSetup: "test/support/global-setup.ts",
  setupFiles: "test/support/file-setup.ts",
  testTimeout: 90_000,
  hookTimeout: 120_000,
  expect: { poll: { timeout: 20_000 } },
};

// With `isolate` off, a worker keeps its loaded and optimised code from one file to the next.
const core = { name: "core", include: ["test/**/*.test.ts"], exclude: ["test/interop/**"], isolate: false };
const interop = { name: "interop", include: ["test/interop/*.test.ts"], testTimeout: 300_000 };

export default defineConfig({
  test: {
    // Most tests wait for a lease or a time limit, so there are more workers than cores. With more than this, a replica
    // can be starved of CPU for longer than a lease.
    maxWorkers: 4,
    sequence: { sequencer: SlowestFirst },
    projects: [{ test: { ...shared, ...core } }, { test: { ...shared, ...interop } }],
  },
});
