// Runs before each test file. A worker runs many files and loads each module once, so a file must leave nothing behind.
import { afterAll, vi } from "vitest";
import { registerCleanup } from "./cleanup.js";

registerCleanup();

afterAll(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});
