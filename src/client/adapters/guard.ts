import { bareAddress, clientAddress } from "../../keys/address.js";
import { Failure, unavailable } from "../../keys/failure.js";
import { checkRanges } from "../../keys/input.js";
import { amountProblem } from "../../keys/limits.js";
import { scopesProblem } from "../../keys/scopes.js";
import type { Identity } from "../identity.js";
import { refuseUnknown } from "../options.js";
import type { Verifier } from "../verifier.js";

export interface GuardOptions<Request = never> {
  /** The key must hold all of these. */
  scopes?: readonly string[];
  /** The addresses and CIDR ranges of proxies whose X-Forwarded-For counts. Default: none. */
  trustedProxies?: readonly string[];
  /** What a request spends from each limit: a whole number. Default 1. If the function gives none, the answer is 400. */
  cost?: number | ((request: Request) => number);
}

type Header = string | null | undefined;
type Guard<Request> = (
  request: Request,
  authorization: Header,
  peer: string | undefined,
  forwardedFor: Header | string[],
) => Promise<Identity | Failure>;

/** A function that throws gives no cost, and `verify` refuses that. */
function costOf<Request>(request: Request, cost: (request: Request) => number): number {
  try {
    return cost(request) ?? Number.NaN;
  } catch {
    return Number.NaN;
  }
}

/** What all the middleware shares. A mistake in the options throws now, since at run time it would drop a check. */
export function createGuard<Request>(verifier: Verifier, options: GuardOptions<Request>): Guard<Request> {
  const { scopes = [], trustedProxies = [], cost = 1, ...unknown } = options;
  refuseUnknown(unknown, "scopes, trustedProxies, cost");
  const problem =
    scopesProblem("scopes", scopes) ?? (typeof cost === "function" ? undefined : amountProblem("cost", cost));
  if (problem) throw problem;
  const proxies = checkRanges("trustedProxies", trustedProxies);

  return (request, authorization, peer, forwardedFor) =>
    verifier
      .verify(authorization, {
        scopes,
        clientIp: clientAddress(peer && bareAddress(peer), forwardedFor, proxies),
        cost: typeof cost === "function" ? costOf(request, cost) : cost,
      })
      .catch((error: unknown) => (error instanceof Failure ? error : unavailable(error)));
}
