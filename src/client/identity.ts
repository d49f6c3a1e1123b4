// Converts the service's responses to the client's identities and failures.
import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import type {
  LimitState as LimitStateMessage,
  Refusal,
  VerifyKeyResponse,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { Failure, unavailable } from "../keys/failure.js";
import { LimitExceeded, type LimitState } from "../keys/limit-state.js";
import type { Per } from "../keys/limits.js";
import { intern } from "../lease/intern.js";

/** The verified key and its project. Requests share one cached object, so it is frozen. */
export interface Identity {
  readonly keyId: string;
  readonly projectId: string;
  readonly projectSlug: string;
  /** Empty if the service is older than 0.3.0. */
  readonly projectMetadata: Readonly<Record<string, string>>;
  readonly keyPrefix: string;
  readonly name: string;
  readonly scopes: readonly string[];
  readonly metadata: Readonly<Record<string, string>>;
  readonly expiresAt: Date | undefined;
  /** The state of each limit after this request. Absent if neither the key nor its project has a limit. */
  readonly limits?: readonly LimitState[];
}

/** An identity, with the data that the cache needs to store and renew it. */
export interface StampedIdentity {
  identity: Identity;
  stamp: bigint;
  /** By the database's clock. Infinity if the key never expires. */
  expiresAtMs: number;
  /** How many of the cache's entries it counts as: one for each KiB or so. */
  weight: number;
}

export function exactMillis({ seconds, nanos }: Timestamp): number {
  return Number(seconds) * 1000 + nanos / 1e6;
}

function toLimitState({ amount, per, project, remaining, windowSeconds, resetSeconds }: LimitStateMessage): LimitState {
  return {
    amount: Number(amount),
    per: per as Per,
    project,
    remaining: Number(remaining),
    windowSeconds,
    resetSeconds,
  };
}

export function toIdentity(response: VerifyKeyResponse): Identity {
  const { keyId, projectId, projectSlug, keyPrefix, name, scopes, metadata, expiresAt, limits } = response;
  const identity = {
    keyId,
    projectId,
    projectSlug,
    projectMetadata: Object.freeze(intern(response.projectMetadata)),
    keyPrefix,
    name,
    scopes: Object.freeze(intern(scopes)),
    metadata: Object.freeze(intern(metadata)),
    expiresAt: expiresAt && timestampDate(expiresAt),
  };
  return Object.freeze(limits.length > 0 ? Object.assign(identity, { limits: limits.map(toLimitState) }) : identity);
}

function weightOf({ name, scopes, metadata, projectMetadata }: VerifyKeyResponse): number {
  const texts = [name, ...scopes, ...Object.entries(metadata).flat(), ...Object.entries(projectMetadata).flat()];
  return Math.ceil(texts.reduce((bytes, { length }) => bytes + 32 + length, 0) / 1024);
}

export function toStampedIdentity(response: VerifyKeyResponse): StampedIdentity {
  const { stamp, expiresAt } = response;
  return {
    identity: toIdentity(response),
    stamp,
    expiresAtMs: expiresAt ? exactMillis(expiresAt) : Infinity,
    weight: stamp === 0n ? 1 : weightOf(response),
  };
}

/** Anything other than a known kind of refusal counts as an outage, never as a bad key. */
export function toFailure(refusal: Refusal | undefined): Failure {
  if (refusal?.code === "resource_exhausted") {
    return new LimitExceeded(refusal.message, refusal.limits.map(toLimitState), refusal.retryAfterSeconds);
  }
  if (refusal?.code !== "unauthenticated" && refusal?.code !== "permission_denied") return unavailable(refusal);
  return new Failure(refusal.code, refusal.message);
}
