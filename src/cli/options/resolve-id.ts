// Resolves what an operator types, such as a name or the start of an id, to a full id.
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { nameOf, stateOf } from "../../client/display-text.js";
import type { ManagementClient } from "../../client/management.js";
import { invalid, notFound } from "../../keys/failure.js";
import { isStartOfId, isUuid } from "../../keys/input.js";
import { quote, redact } from "../../keys/token.js";
import { MAX_PAGE } from "../../rpc/paging.js";
import { paginate } from "../remote.js";

const MAX_SHOWN = 5;

function matchesKey(text: string, { id, name, keyPrefix }: ApiKey): boolean {
  if (name === text) return true;
  return (
    (/^stra_./.test(text) && keyPrefix.startsWith(text)) || (isStartOfId(text) && id.startsWith(text.toLowerCase()))
  );
}

async function findMatchingKeys({ keys }: ManagementClient, text: string, includeRevoked: boolean): Promise<ApiKey[]> {
  const counts = (key: ApiKey): boolean => includeRevoked || !key.deprecatedAt || stateOf(key) !== "expired";
  const pages = paginate(
    (cursor) => keys.listKeys({ search: text, includeRevoked, limit: MAX_PAGE, cursor }),
    ({ apiKeys }) => apiKeys.filter((key) => matchesKey(text, key) && counts(key)),
  );
  const found: ApiKey[] = [];
  for await (const page of pages) if (found.push(...page) > MAX_SHOWN) break;
  return found;
}

/**
 * Takes an id, a whole name, or the start of a prefix or an id. A key that is revoked, or rotated and past its grace
 * period, is chosen only if no other key matches.
 */
export async function resolveKeyId(client: ManagementClient, text: string): Promise<string> {
  if (isUuid(text)) return text;
  if (text === "") throw invalid("key", "must be an id, a prefix or a name");
  if (redact(text) !== text)
    throw invalid(
      quote(text),
      "is a whole key, not an id, a prefix or a name. To look it up, give it to `keys leaked` on stdin",
    );
  const current = await findMatchingKeys(client, text, false);
  const found = current.length > 0 ? current : await findMatchingKeys(client, text, true);
  if (!found[0]) throw notFound(`API key ${quote(text)}`);
  if (found.length === 1) return found[0].id;
  const shown = found.slice(0, MAX_SHOWN).map((key) => `${key.id} ${nameOf(key)} ${stateOf(key)}`);
  throw invalid(
    quote(text),
    `matches several keys: ${shown.join("; ")}${found.length > MAX_SHOWN ? "; and more" : ""}`,
  );
}

/** Takes an id, or its start. */
export async function resolveEventId({ audit }: ManagementClient, text: string): Promise<string> {
  if (isUuid(text) || !isStartOfId(text)) return text;
  const { events } = await audit.listAuditEvents({ filter: `id sw "${text.toLowerCase()}"`, limit: MAX_SHOWN });
  if (!events[0]) throw notFound("audit event");
  if (events.length === 1) return events[0].id;
  throw invalid(quote(text), `matches several events: ${events.map(({ id }) => id).join(", ")}`);
}

/** Takes an id, its start, or a whole name. */
export async function resolveStreamId({ audit }: ManagementClient, text: string): Promise<string> {
  if (isUuid(text)) return text;
  const { data } = await audit.listAuditStreams({});
  const found = data.filter(
    ({ id, name }) => name === text || (isStartOfId(text) && id.startsWith(text.toLowerCase())),
  );
  if (!found[0]) throw notFound(`audit stream ${quote(text)}`);
  if (found.length === 1) return found[0].id;
  throw invalid(
    quote(text),
    `matches several streams: ${found.map(({ id, url }) => `${id} to ${quote(url)}`).join("; ")}`,
  );
}
