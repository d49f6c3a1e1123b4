// What the guards know about a request. It is stored in a WeakMap, where nothing that a caller sends can reach it.
import type { LimitState } from "../../keys/limit-state.js";
import type { Request } from "../credentials.js";
import type { Identity } from "../identity.js";
import type { Verifier } from "../verifier.js";

/** A credential that one verifier has accepted for this request. */
export interface AcceptedCredential {
  verifier: Verifier;
  authorization: string | null | undefined;
  /** The cost that has been spent so far. */
  charged: number;
}

export interface RequestState {
  credentials: AcceptedCredential[];
  /** From the last guard that accepted a key. */
  identity: Identity | undefined;
  /** The latest state of the limits, for the RateLimit headers. */
  limits: readonly LimitState[] | undefined;
}

const states = new WeakMap<object, RequestState>();

/** Fastify wraps Node's request, which is the one that the other adapters see. */
function unwrapped(request: object): object {
  const { raw } = request as Partial<Request>;
  return raw?.rawHeaders ? raw : request;
}

/**
 * `origin` is the Node request that `request` was made from, if there is one. The two share their charges, but not
 * an identity: one Node request can stand behind several others, each with its own key.
 */
export function requestStateOf(request: object, origin?: object): RequestState {
  const key = unwrapped(request);
  let state = states.get(key);
  if (!state) {
    state = origin ? { ...requestStateOf(origin) } : { credentials: [], identity: undefined, limits: undefined };
    states.set(key, state);
  }
  return state;
}

/** Returns the caller's identity, or undefined if no guard has accepted a key, as when the request was skipped. */
export function optionalIdentityOf(request: object): Identity | undefined {
  return states.get(unwrapped(request))?.identity;
}

/** Returns the caller's identity. Throws if no guard has accepted a key for this request. */
export function identityOf(request: object): Identity {
  const identity = optionalIdentityOf(request);
  if (!identity)
    throw new Error("this request did not pass through a guard such as requireKey, or the guard skipped it");
  return identity;
}
