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
  /** The scopes that the key must have. It needs all of them. */
  scopes?: readonly string[];
  /** The addresses and CIDR ranges of the proxies whose X-Forwarded-For header is trusted. Default: none. */
  trustedProxies?: readonly string[];
  /**
   * How much a request spends from each limit, as a whole number. Default 1. If a function throws or returns anything
   * else, the request is refused with 400.
   */
  cost?: number | ((request: Request) => number);
}

export interface SkipOption<Subject> {
  /**
   * Return `true` to let a request through unchecked and with no identity. A promise or other truthy value does not
   * count.
   */
  skip?: ((subject: Subject) => boolean) | undefined;
}

type Header = string | null | undefined;

/** A request, in a form that is independent of any framework. */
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

/** Returns the refusal, if there is one. The identity and the limits are stored in the request's state. */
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
 * The requirements for a request that an earlier guard of the same verifier has accepted: it spends only the cost not
 * yet charged. The key is always verified again, because a request such as a WebSocket can outlive its key. An invalid
 * cost is left for `verify` to refuse.
 */
function remainderOf(cost: number, { charged }: AcceptedCredential): Requirements & { cost: number } {
  if (amountProblem("cost", cost)) return { cost };
  return cost > charged ? { cost: cost - charged } : { cost: 0, refresh: true };
}

/** The check that all adapters share. Invalid options throw here, because later they would silently drop a check. */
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
