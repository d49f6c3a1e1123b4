import type { Logger } from "pino";
import type { Sql } from "postgres";
import { inRanges } from "../keys/address.js";
import { DEV_KEY_ID } from "../keys/dev-key.js";
import { seedDevKey } from "../store/first-keys.js";
import { hasLiveKey } from "../store/live-keys.js";
import type { Config } from "./config.js";

/** Seeds the dev key if asked. Tells the operator if the dev key is active, or if no key is. */
export async function seedDevKeyAndWarn(
  sql: Sql,
  { seedDevKey: asked, cloud, host }: Config,
  log: Logger,
): Promise<void> {
  if (asked && cloud) log.warn("STRATHON_SEED_DEV_KEY is ignored, because STRATHON_MODE is cloud");
  if (asked && !cloud) await seedDevKey(sql);

  if (!cloud && (await hasLiveKey(sql, { only: DEV_KEY_ID }))) {
    log.warn(
      `the dev key is live, and its secret is public. Before production, create a key of your own and revoke ${DEV_KEY_ID}`,
    );
    if (host !== "localhost" && !inRanges(["127.0.0.0/8", "::1"], host)) {
      log.warn(`listening beyond loopback with the dev key live: anyone who can reach ${host} has full control`);
    }
  } else if (!(await hasLiveKey(sql, { except: DEV_KEY_ID }))) {
    log.warn("there is no working key yet. Create the first one with: npx strathon-auth bootstrap");
  }
}
