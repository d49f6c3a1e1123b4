import { defineConfig } from "vitest/config";
import { SlowestFirst } from "./test/support/sequencer.js";

const shared = {
  globalSetup: "test/support/global-setup.ts",
  setupFiles: "test/support/file-setup.ts",
  testTimeout: 90_000,
  hookTimeout: 120_000,
  expect: { poll: { timeout: 20_000 } },
};

// Most tests wait for a lease or a time limit, so there are more workers than cores.
const core = {
  name: "core",
  include: ["test/**/*.test.ts"],
  exclude: ["test/interop/**"],
  maxWorkers: 6,
  // A worker keeps its loaded and optimised code from one file to the next.
  isolate: false,
};

const interop = {
  name: "interop",
  include: ["test/interop/*.test.ts"],
  maxWorkers: 4,
  testTimeout: 300_000,
  // Projects with different numbers of workers cannot run at the same time.
  sequence: { groupOrder: 1 },
};

export default defineConfig({
  test: {
    sequence: { sequencer: SlowestFirst },
    projects: [{ test: { ...shared, ...core } }, { test: { ...shared, ...interop } }],
  },
});
