// What `keys leaked` says of each key that it finds.
import { type ApiKey, ApiKeySchema } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import { type AuditStream, AuditStreamSchema } from "../../../../gen/strathon/auth/v1/audit_pb.js";
import { lastUseOf, nameOf, stateOf, when } from "../../../client/display-text.js";
import { encodeMessage } from "../../../gateway/encode.js";
import { redact } from "../../../keys/token.js";
import type { OutputOptions } from "../../output/print.js";
import { print } from "../../output/terminal.js";

const MAX_SHOWN = 20;

export interface Requests {
  accepted: number;
  refused: number;
}

export interface Leak {
  /** As it was when it was found. */
  key: ApiKey;
  /** Unknown to a caller that may not list projects. */
  projectSlug?: string | undefined;
  /** Unknown if the project is deleted. */
  usage?: { day: Requests; month: Requests } | undefined;
  /** The keys that it created, then those that they created, and so on. Undefined after a failure. */
  minted?: ApiKey[];
  /** The audit streams that it or its descendants created. Unknown if they could not be listed. */
  streams?: AuditStream[];
}

function leakJson({ key, projectSlug, usage, minted, streams }: Leak, revokedNow: Set<string>): object {
  const json = (each: ApiKey): object => ({
    ...encodeMessage(ApiKeySchema, each),
    state: stateOf(each),
    revoked_now: revokedNow.has(each.id),
  });
  return {
    ...json(key),
    project_slug: projectSlug ?? null,
    usage: usage ? { last_24_hours: usage.day, last_30_days: usage.month } : null,
    minted: minted?.map(json) ?? null,
    streams: streams?.map((stream) => encodeMessage(AuditStreamSchema, stream)) ?? null,
  };
}

function leakLines(leak: Leak, revokedNow: Set<string>): string[] {
  const { key, projectSlug, usage, minted = [], streams } = leak;
  const state = (each: ApiKey): string => (revokedNow.has(each.id) ? "revoked just now" : stateOf(each));
  const requests = ({ accepted, refused }: Requests): string => `${accepted} accepted, ${refused} refused`;
  const names = new Map([key, ...minted].map((each) => [each.id, each.keyPrefix]));
  const newest = minted.toSorted((a, b) => Number((b.createdAt?.seconds ?? 0n) - (a.createdAt?.seconds ?? 0n)));
  const shown = newest.slice(0, MAX_SHOWN).map((each) => {
    const origin = `created ${when(each.createdAt)} by ${names.get(each.createdBy ?? "")}`;
    const elsewhere = each.projectId === key.projectId ? "" : ` in project ${each.projectId}`;
    return `    ${nameOf(each)}: ${state(each)}, ${origin}${elsewhere}, ${lastUseOf(each)}`;
  });
  const streamLine = ({ id, name, url, enabled, createdAt, createdBy, projectId }: AuditStream): string => {
    const origin = `created ${when(createdAt)} by ${names.get(createdBy)} in project ${projectId}`;
    // The rest of a webhook's URL can be a credential, and this report may end up in a CI log.
    return `    ${JSON.stringify(name)} (${id}): ${enabled ? "posts" : "paused, would post"} to ${new URL(url).origin}, ${origin}`;
  };
  return [
    `${nameOf(key)}: ${revokedNow.has(key.id) ? `was ${stateOf(key)}, ` : ""}${state(key)}, ${lastUseOf(key)}`,
    `  id        ${key.id}`,
    `  project   ${projectSlug ?? key.projectId}`,
    `  scopes    ${key.scopes.join()}`,
    ...(usage ? [`  24 hours  ${requests(usage.day)}`, `  30 days   ${requests(usage.month)}`] : []),
    `  minted    ${leak.minted?.length ?? "unknown"} ${minted.length === 1 ? "key" : "keys"}`,
    ...shown,
    ...(minted.length > MAX_SHOWN ? [`    and ${minted.length - MAX_SHOWN} older, which --json lists`] : []),
    `  streams   ${streams?.length ?? "unknown"}`,
    ...(streams ?? []).map(streamLine),
    "",
  ];
}

export function printLeaks(leaks: Leak[], revokedNow: Set<string>, { json }: OutputOptions): Promise<void> {
  const objects = (): object[] => leaks.map((leak) => leakJson(leak, revokedNow));
  const lines = json
    ? JSON.stringify(objects(), null, 2).split("\n")
    : leaks.flatMap((leak) => leakLines(leak, revokedNow));
  // An imported name can hold a key.
  return print(lines.map(redact));
}
