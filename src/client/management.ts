import { invalid } from "../keys/failure.js";
import { unquote } from "./options.js";
import { actingAs, type Services, servicesOn } from "./services.js";
import { type ConnectionOptions, openConnection } from "./transport.js";

export interface ManagementOptions extends ConnectionOptions {
  /** The key that makes the calls. */
  apiKey: string;
  /** The slug or id of the project to act in, unless a call's own `Strathon-Project` header names one. */
  project?: string | undefined;
  /** Default 30,000. A change to a key takes about half a second. */
  timeoutMs?: number;
}

export interface ManagementClient extends Services {
  close(): void;
}

function checkApiKey(apiKey: unknown): string {
  const key = typeof apiKey === "string" ? unquote(apiKey) : undefined;
  // Headers would refuse a control character with an error that quotes the key.
  if (key === undefined || /[^ -~]/.test(key)) throw invalid("apiKey", "must be a key, `stra_...`");
  if (/["']/.test(key)) throw invalid("apiKey", "has a stray quote");
  return key;
}

export function createManagementClient({
  apiKey,
  project,
  timeoutMs = 30_000,
  ...options
}: ManagementOptions): ManagementClient {
  const { transport, drop } = openConnection(options, timeoutMs, [actingAs(checkApiKey(apiKey), project)]);
  return { ...servicesOn(transport), close: drop };
}
