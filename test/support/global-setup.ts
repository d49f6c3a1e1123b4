import { appendFileSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { openCluster } from "../../src/store/embedded/cluster.js";
import { useEmbedded } from "../../src/store/embedded/embedded.js";
import { copyCluster } from "./copy-cluster.js";

export default async function setup({ provide }) {
  const directory = mkdtempSync(join(tmpdir(), "strathon-auth-test-"));
  const [template, shared] = [join(directory, "template"), join(directory, "shared")];
  await openCluster(template);
  provide("clusterTemplate", template);

  // No test crashes the shared server. Those that test durability start their own, from the template.
  copyCluster(template, shared);
  appendFileSync(join(shared, "postgres/data/postgresql.conf"), "fsync = off\nmax_connections = 400\n");
  const { url, release } = await useEmbedded(shared);
  provide("postgresUrl", url);
  return async () => {
    await release();
    rmSync(directory, { recursive: true });
  };
}
