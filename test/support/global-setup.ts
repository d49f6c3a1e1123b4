import { appendFileSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { connect } from "../../src/store/connection/find.js";
import { readTarget } from "../../src/store/connection/target.js";
import { openCluster } from "../../src/store/embedded/cluster.js";
import { useEmbedded } from "../../src/store/embedded/embedded.js";
import { migrate } from "../../src/store/migrate.js";
import { copyCluster } from "./copy-cluster.js";

// No test crashes the shared server. Those that test durability start their own, from the template.
// Autovacuum would spend its time on the hundreds of databases whose tests have ended.
const SHARED_SETTINGS = `
fsync = off
full_page_writes = off
wal_init_zero = off
autovacuum = off
max_connections = 400
`;

/** Creates the database `migrated`, which `createMigratedDatabase` copies. */
async function createMigratedTemplate(url) {
  const admin = await connect(readTarget("DATABASE_URL", url, {}));
  await admin`create database migrated`;
  const sql = await connect(readTarget("DATABASE_URL", url.replace("/postgres?", "/migrated?"), {}));
  await migrate(sql);
  await sql.end();
  await admin`alter database migrated allow_connections false`;
  await admin.end();
}

export default async function setup({ provide }) {
  const directory = mkdtempSync(join(tmpdir(), "strathon-auth-test-"));
  const [template, shared] = [join(directory, "template"), join(directory, "shared")];
  await openCluster(template);
  provide("clusterTemplate", template);

  copyCluster(template, shared);
  appendFileSync(join(shared, "postgres/data/postgresql.conf"), SHARED_SETTINGS);
  const { url, release } = await useEmbedded(shared);
  await createMigratedTemplate(url);
  provide("postgresUrl", url);
  return async () => {
    await release();
    rmSync(directory, { recursive: true });
  };
}
