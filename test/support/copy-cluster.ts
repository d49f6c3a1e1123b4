import { chmodSync, cpSync } from "node:fs";
import { join } from "node:path";

/** Copies a stopped embedded database, which is far quicker than making one. `openCluster` mends the owner. */
export function copyCluster(from, to) {
  cpSync(from, to, { recursive: true });
  // Some versions of Node give a copied directory the default mode, which Postgres refuses.
  chmodSync(join(to, "postgres/data"), 0o700);
}
