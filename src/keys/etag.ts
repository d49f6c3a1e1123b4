// Lets a caller make an update depend on the settings being as it last read them.
import { hash } from "node:crypto";
import { Failure } from "./failure.js";

/** `state` is the result of `keyState` or `projectState` for a stored row. Using a key changes neither of them. */
export function etagOf(state: Record<string, unknown>): string {
  return hash("sha256", JSON.stringify(state)).slice(0, 32);
}

/** `ifMatch` is `*` or a list of tags, with or without their quotes. As in HTTP, a weak tag matches nothing. */
export function assertEtagMatches(ifMatch: string | undefined, state: Record<string, unknown>): void {
  if (ifMatch === undefined) return;
  const etag = etagOf(state);
  const accepted = ["*", etag, `"${etag}"`];
  if (ifMatch.split(",").some((tag) => accepted.includes(tag.trim()))) return;
  throw new Failure("aborted", "If-Match: the settings have changed since they were read");
}
