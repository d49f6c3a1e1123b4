import { bareAddress, clientAddress } from "../../keys/address.js";
import { Failure, unavailable } from "../../keys/failure.js";
import { checkRanges } from "../../keys/input.js";
import { LimitExceeded } from "../../keys/limit-state.js";
import { amountProblem } from "../../keys/limits.js";
import { scopesProblem } from "../../keys/scopes.js";
import { rejectUnknownOptions } from "../options.js";
import type { Requirements, Verifier } from "../verifier.js";
import type { AcceptedCredential, RequestState } from "./request-identity.js";

export interface GuardOptions<Request = never> {
  /** The key must hold all of these. */
  scopes?: readonly string[];
  /** The addresses and CIDR ranges of proxies whose X-Forwarded-For counts. Default: none. */
  trustedProxies?: readonly string[];
  /** What a request spends from each limit: a whole number. Default 1. If the function gives none, the answer is 400. */
  cost?: number | ((request: Request) => number);
}

export interface SkipOption<Subject> {
  /** If this returns `true` itself, and not a promise, the request goes through unchecked and with no identity. */
  skip?: ((subject: Subject) => boolean) | undefined;
}

type Header = string | null | undefined;

/** A request, in terms that no framework owns. */
interface Incoming<Request, Subject> {
  /** What `cost` is given. */
  request: Request;
  /** What `skip` is given: the request, or an RPC's full name. */
  subject: Subject;
  state: RequestState;
  authorization: Header;
  peer: string | undefined;
  forwardedFor: Header | string[];
}

/** Gives the refusal, if there is one. The identity and the limits are left in the request's state. */
type Guard<Request, Subject> = (incoming: Incoming<Request, Subject>) => Promise<Failure | undefined>;

function isSkipped<Subject>(subject: Subject, skip: (subject: Subject) => boolean): boolean {
  try {
    return skip(subject) === true;
  } catch (cause) {
    throw new Failure("unavailable", "skip: the function threw an error", { cause });
  }
}

/** A function that throws gives no cost, and `verify` refuses that. */
function costOf<Request>(request: Request, cost: (request: Request) => number): number {
  try {
    return cost(request) ?? Number.NaN;
  } catch {
    return Number.NaN;
  }
}

/**
 * What a later guard of the same verifier asks for. It always asks, because a request can outlive its key, as a
 * WebSocket's does. A cost that is not valid is left for `verify` to refuse.
 */
function remainderOf(cost: number, { charged }: AcceptedCredential): Requirements & { cost: number } {
  if (amountProblem("cost", cost)) return { cost };
  return cost > charged ? { cost: cost - charged } : { cost: 0, refresh: true };
}

/** What all the adapters share. A mistake in the options throws now, since at run time it would drop a check. */
export function createGuard<Request, Subject = Request>(
  verifier: Verifier,
  options: GuardOptions<Request> & SkipOption<Subject>,
): Guard<Request, Subject> {
  const { scopes = [], trustedProxies = [], cost = 1, skip, ...unknown } = options;
  rejectUnknownOptions(unknown, "scopes, trustedProxies, cost, skip");
  if (skip !== undefined && typeof skip !== "function") throw new TypeError("skip must be a function");
  const problem =
    scopesProblem("scopes", scopes) ?? (typeof cost === "function" ? undefined : amountProblem("cost", cost));
  if (problem) throw problem;
  const proxies = checkRanges("trustedProxies", trustedProxies);

  return async ({ request, subject, state, authorization, peer, forwardedFor }) => {
    try {
      if (skip && isSkipped(subject, skip)) return undefined;
      const clientIp = clientAddress(peer && bareAddress(peer), forwardedFor, proxies);
      const wholeCost = typeof cost === "function" ? costOf(request, cost) : cost;
      const pass = state.credentials.find((each) => each.verifier === verifier && each.authorization === authorization);
      const due = pass ? remainderOf(wholeCost, pass) : { cost: wholeCost };
      const identity = await verifier.verify(authorization, { scopes, clientIp, ...due });
      if (pass) pass.charged += due.cost;
      else state.credentials.push({ verifier, authorization, charged: due.cost });
      state.identity = identity;
      state.limits = identity.limits ?? state.limits;
      return undefined;
    } catch (error) {
      if (error instanceof LimitExceeded) state.limits = error.limits;
      return error instanceof Failure ? error : unavailable(error);
    }
  };
}
