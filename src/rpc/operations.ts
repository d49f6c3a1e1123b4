import * as audit from "./audit.js";
import * as keys from "./keys.js";
import type { Operation } from "./operation.js";
import * as projects from "./projects.js";
import * as usage from "./usage.js";

/** Every management RPC. */
export const OPERATIONS: Operation[] = Object.values({ ...keys, ...projects, ...audit, ...usage });
