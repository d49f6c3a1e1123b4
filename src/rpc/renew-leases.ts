import { create } from "@bufbuild/protobuf";
import {
  type RenewLeasesRequest,
  type RenewLeasesResponse,
  RenewLeasesResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { Failure, invalid } from "../keys/failure.js";
import { MAX_STAMPS } from "../lease/lease.js";
import type { LiveKeys } from "../verify/live-keys.js";
import { toTimestamp } from "./timestamps.js";

/** This call needs no key, because only someone who has held a valid key can know a stamp. */
export async function renewLeases(
  keys: LiveKeys,
  { stamps }: RenewLeasesRequest,
): Promise<RenewLeasesResponse | Failure> {
  if (stamps.length > MAX_STAMPS) return invalid("stamps", `at most ${MAX_STAMPS}`);
  const renewed = await keys.renew(stamps);
  if (renewed instanceof Failure) return renewed;
  return create(RenewLeasesResponseSchema, { ...renewed, now: toTimestamp(renewed.now) });
}
