// What the server passes to the RPC handlers: its shared services, and the details of one call.
import type { KeyObject } from "node:crypto";
import type { WebhookHost } from "../audit/streams/hosts.js";
import type { Failure } from "../keys/failure.js";
import type { Pools } from "../store/connection/pools.js";
import type { TakeTurn } from "../store/connection/turns.js";
import type { Usage } from "../usage/usage.js";
import type { LiveKeys } from "../verify/live-keys.js";
import type { FindRecentlyEndedKey } from "../verify/recently-ended-keys.js";
import type { Verifier } from "../verify/verifier.js";

/** The headers and connection details of a management call. */
export interface Call {
  authorization: string | undefined;
  address: string | undefined;
  requestId: string;
  userAgent: string | undefined;
  /** The Strathon-Project header. */
  project: string | undefined;
  idempotencyKey: string | undefined;
  ifMatch: string | undefined;
  /**
   * True when the service itself reads a later page of a whole list. The request's `limit` is then not the caller's.
   */
  isLaterPage?: boolean;
}

export interface CallReport {
  rpc: string;
  requestId: string;
  keyId: string | undefined;
  failure: Failure | undefined;
  ms: number;
}

/** The services and settings that the RPC handlers use. */
export interface Backend {
  pools: Pools;
  takeTurn: TakeTurn;
  keys: LiveKeys;
  findRecentlyEndedKey: FindRecentlyEndedKey;
  verifier: Verifier;
  usage: Usage;
  defaultScopes: string[];
  trustedProxies: string[];
  /** Starts the background job that marks the keys of deleted projects as revoked. */
  sweep(): void;
  /** Starts the background job that seals pending audit events. */
  seal(): void;
  /** The private key that signs checkpoints, if this replica has one. */
  auditKey: KeyObject | undefined;
  webhookHosts: WebhookHost[];
  onCall(report: CallReport): void;
}
