// The kinds of key that the overview points out, and that the list can be narrowed to.
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ListKeysRequestSchema } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { inDays } from "../parts/values.js";

interface KeyFilter {
  label: string;
  request(): Omit<MessageInitShape<typeof ListKeysRequestSchema>, "$typeName">;
}

export const KEY_FILTERS = {
  limit: { label: "Near a limit", request: () => ({ nearLimit: true, expiresAfter: inDays(0) }) },
  expiring: {
    label: "Expiring within 14 days",
    request: () => ({ expiresAfter: inDays(0), expiresBefore: inDays(14) }),
  },
  rotated: { label: "Rotated, and still working", request: () => ({ rotated: true, expiresAfter: inDays(0) }) },
  unused: { label: "Unused for 90 days", request: () => ({ unusedSince: inDays(-90), expiresAfter: inDays(0) }) },
  refused: {
    label: "Tried in the last day while ended",
    request: () => ({ refusedSince: inDays(-1), includeRevoked: true }),
  },
  revoked: { label: "With revoked keys", request: () => ({ includeRevoked: true }) },
} satisfies Record<string, KeyFilter>;

export type FilterId = keyof typeof KEY_FILTERS;

export function filterCalled(id: string | undefined): KeyFilter | undefined {
  return Object.entries(KEY_FILTERS).find(([each]) => each === id)?.[1];
}
