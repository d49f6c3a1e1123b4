import * as adjust from "./adjust.js";
import * as audit from "./audit.js";
import * as findKeys from "./find-keys.js";
import * as keys from "./keys.js";
import type { Operation } from "./operation.js";
import * as periods from "./periods.js";
import * as projects from "./projects.js";
import * as sealedLog from "./sealed-log.js";
import * as streams from "./streams.js";
import * as usage from "./usage.js";

/** Every management RPC. */
export const OPERATIONS: Operation[] = Object.values({
  ...keys,
  ...findKeys,
  ...projects,
  ...audit,
  ...sealedLog,
  ...streams,
  ...usage,
  ...periods,
  ...adjust,
});
