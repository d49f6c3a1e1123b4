import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { useEmbedded } from "../../src/store/embedded/embedded.js";

export default async function setup({ provide }) {
  const directory = mkdtempSync(join(tmpdir(), "strathon-auth-test-"));
  const { url, release } = await useEmbedded(directory);
  provide("postgresUrl", url);
  return async () => {
    await release();
    rmSync(directory, { recursive: true });
  };
}
