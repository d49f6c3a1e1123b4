import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, afterEach, beforeEach } from "vitest";

const ofFile = [];
let ofTest = null;

async function unwind(steps) {
  while (steps.length > 0) await steps.pop()();
}

beforeEach(() => {
  ofTest = [];
});
afterEach(async () => {
  await unwind(ofTest);
  ofTest = null;
});
afterAll(() => unwind(ofFile));

/** Runs `step` when the current test ends, or the file if no test is running. Last in, first out. */
export function defer(step) {
  (ofTest ?? ofFile).push(step);
}

export function tempDir() {
  const directory = mkdtempSync(join(tmpdir(), "strathon-auth-test-"));
  defer(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}
