import { bareAddress, clientAddress } from "../keys/address.js";
import { Failure, unavailable } from "../keys/failure.js";
import { checkRanges } from "../keys/input.js";
import { scopesProblem } from "../keys/scopes.js";
import type { Identity } from "./identity.js";
import { refuseUnknown } from "./options.js";
import type { Verifier } from "./verifier.js";

export interface GuardOptions {
  /** The key must hold all of these. */
  scopes?: readonly string[];
  /** The addresses and CIDR ranges of proxies whose X-Forwarded-For counts. Default: none. */
  trustedProxies?: readonly string[];
}

type Header = string | null | undefined;
type Guard = (
  authorization: Header,
  peer: string | undefined,
  forwardedFor: Header | string[],
) => Promise<Identity | Failure>;

/** What all the middleware shares. A mistake in the options throws now, since at run time it would drop a check. */
export function createGuard(verifier: Verifier, options: GuardOptions): Guard {
  const { scopes = [], trustedProxies = [], ...unknown } = options;
  refuseUnknown(unknown, "scopes, trustedProxies");
  const problem = scopesProblem("scopes", scopes);
  if (problem) throw problem;
  const proxies = checkRanges("trustedProxies", trustedProxies);

  return (authorization, peer, forwardedFor) =>
    verifier
      .verify(authorization, { scopes, clientIp: clientAddress(peer && bareAddress(peer), forwardedFor, proxies) })
      .catch((error: unknown) => (error instanceof Failure ? error : unavailable(error)));
}
