// A verdict in protobuf, written by hand: the general encoder costs more than all the rest of a verification.
// Bytes are held as Latin-1 text, one character each, which joins cheaply. test/wire/direct.test.ts compares the two.
import { toBinary } from "@bufbuild/protobuf";
import { TimestampSchema } from "@bufbuild/protobuf/wkt";
import { Failure } from "../keys/failure.js";
import { LimitExceeded, type LimitState } from "../keys/limit-state.js";
import { toTimestamp } from "../rpc/timestamps.js";
import { clientStampOf } from "../verify/client-stamp.js";
import type { StampedKey } from "../verify/stamped-key.js";
import type { Grant, Verdict } from "../verify/verifier.js";
import { memoize } from "./memoize.js";

const NOT_ASCII = /[^ -~]/;

function varint(value: number): string {
  return value < 128
    ? String.fromCharCode(value)
    : String.fromCharCode(128 + (value % 128)) + varint(Math.floor(value / 128));
}

const number = (field: number, value: number): string => varint(field * 8) + varint(value);
const nested = (field: number, bytes: string): string => varint(field * 8 + 2) + varint(bytes.length) + bytes;

function text(field: number, value: string): string {
  return nested(field, NOT_ASCII.test(value) ? Buffer.from(value).toString("latin1") : value);
}

const eightBytes = Buffer.alloc(8);

function fixed64(field: number, value: bigint): string {
  if (value === 0n) return "";
  eightBytes.writeBigUInt64LE(value);
  return varint(field * 8 + 1) + eightBytes.toString("latin1");
}

function map(field: number, entries: Record<string, string>): string {
  let bytes = "";
  for (const [name, value] of Object.entries(entries)) bytes += nested(field, text(1, name) + text(2, String(value)));
  return bytes;
}

// A project's keys share one object, so its metadata is encoded once for all of them.
const projectMetadataField = memoize((metadata: Record<string, string>) => map(11, metadata));

const keyFields = memoize((key: StampedKey) => {
  let bytes = text(1, key.id) + text(2, key.projectId) + text(3, key.keyPrefix) + text(4, key.name);
  bytes += text(10, key.projectSlug);
  for (const scope of key.scopes) bytes += text(5, scope);
  bytes += map(6, key.metadata) + fixed64(12, clientStampOf(key));
  const expiresAt = toTimestamp(key.expiresAt);
  return expiresAt ? bytes + nested(7, Buffer.from(toBinary(TimestampSchema, expiresAt)).toString("latin1")) : bytes;
});

const optional = (field: number, value: number | undefined): string =>
  value === undefined ? "" : number(field, value);

function limitStates(field: number, states: readonly LimitState[]): string {
  let bytes = "";
  for (const { amount, per, project, remaining, windowSeconds, resetSeconds } of states) {
    const limit = number(1, amount) + text(2, per) + number(3, Number(project));
    bytes += nested(field, limit + number(4, remaining) + optional(5, windowSeconds) + optional(6, resetSeconds));
  }
  return bytes;
}

/** A VerifyKeyResponse. */
export function encodeGrant({ key, leaseMs, limits }: Grant): string {
  const identity = keyFields(key) + projectMetadataField(key.projectMetadata);
  return identity + number(8, leaseMs) + (limits ? limitStates(9, limits) : "");
}

function encodeRefusal(failure: Failure): string {
  const bytes = text(1, failure.code) + text(2, failure.message);
  if (!(failure instanceof LimitExceeded)) return bytes;
  return bytes + optional(3, failure.retryAfterSeconds) + limitStates(4, failure.limits);
}

function encodeResult(verdict: Verdict): string {
  return verdict instanceof Failure ? nested(2, encodeRefusal(verdict)) : nested(1, encodeGrant(verdict));
}

/** A BatchVerifyKeysResponse. */
export function encodeVerdicts(verdicts: Verdict[]): string {
  return verdicts.map((verdict) => nested(1, encodeResult(verdict))).join("");
}
