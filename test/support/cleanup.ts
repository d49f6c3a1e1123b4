import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, afterEach, beforeEach } from "vitest";

const ofFile = [];
let ofTest = null;

async function unwind(steps) {
  // A step that fails must not leave the others to the worker's next file.
  try {
    while (steps.length > 0) await steps.pop()();
  } finally {
    if (steps.length > 0) await unwind(steps);
  }
}

/** Makes `defer` work in the test file that is about to run. */
export function registerCleanup() {
  beforeEach(() => {
    ofTest = [];
  });
  afterEach(async () => {
    await unwind(ofTest).finally(() => {
      ofTest = null;
    });
  });
  afterAll(() => unwind(ofFile));
}

/** Runs `step` when the current test ends, or the file if no test is running. Last in, first out. */
export function defer(step) {
  (ofTest ?? ofFile).push(step);
}

export function tempDir() {
  const directory = mkdtempSync(join(tmpdir(), "strathon-auth-test-"));
  defer(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}
