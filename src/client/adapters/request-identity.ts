import type { Identity } from "../identity.js";

/** Filled by the middleware, for each request that it lets through. */
export const identities = new WeakMap<object, Identity>();

/** The identity behind a request that the middleware let through. Throws for any other request. */
export function identityOf(request: object): Identity {
  const identity = identities.get(request);
  if (!identity) throw new Error("this request did not pass through requireKey or its like");
  return identity;
}
