// Spends a request's cost from all its limits, or from none. A permit is always drawn before it is spent.
import { setTimeout as sleep } from "node:timers/promises";
import { type Failure, unavailable } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import { LimitExceeded, type LimitState } from "../keys/limit-state.js";
import { describeLimit } from "../keys/limits.js";
import { DEADLINE_MS, LEASE_MS, MAX_WAITING } from "../lease/lease.js";
import type { Allowance } from "./allowance.js";
import type { Allowances } from "./allowances.js";

const NO_PERMITS = unavailable(new Error("permits could not be drawn in time"));

export type Spending = LimitState[] | Failure;

/** A promise only if Postgres has to be asked. It never rejects. */
export type Spend = (key: LiveKey, cost: number, now: number) => Spending | Promise<Spending>;

const isKnown = ({ knownAt }: Allowance, now: number): boolean => now < knownAt + LEASE_MS;

/** Of the limits that have too little left, the one that refuses longest. */
function obstacleIn(all: Allowance[], cost: number, now: number): Allowance | undefined {
  const refusesUntil = ({ limit, endsAt }: Allowance): number => (cost > limit.amount ? Infinity : endsAt);
  let obstacle: Allowance | undefined;
  for (const each of all) {
    if (each.remaining(now) < cost && (!obstacle || refusesUntil(each) > refusesUntil(obstacle))) obstacle = each;
  }
  return obstacle;
}

function refusal(all: Allowance[], obstacle: Allowance, cost: number, now: number): LimitExceeded {
  const { limit, project } = obstacle;
  return new LimitExceeded(
    `${project ? "project " : ""}limit exceeded: ${describeLimit(limit)}`,
    all.map((each) => each.stateAt(now)),
    cost > limit.amount ? undefined : obstacle.stateAt(now).resetSeconds,
  );
}

/**
 * Undefined if what is held and known does not settle it. While permits may yet come back, a refusal needs a draw that
 * was sent after they would have, or after `patience`.
 */
function settle(all: Allowance[], cost: number, now: number, patience: number): Spending | undefined {
  if (all.every((each) => each.covers(cost, now))) {
    for (const each of all) each.spend(cost);
    return all.map((each) => each.stateAt(now));
  }
  const obstacle = obstacleIn(all, cost, now);
  if (!obstacle || now >= obstacle.until || !all.every((each) => isKnown(each, now))) return undefined;
  const isFinal = obstacle.askedAt >= Math.min(obstacle.hopeUntil(cost, now), patience);
  return isFinal ? refusal(all, obstacle, cost, now) : undefined;
}

export function createSpend(allowances: Allowances): Spend {
  let waiting = 0;

  /** Draws for the request. If it is likely to be refused, the other limits are only read, for its headers. */
  async function drawFor(all: Allowance[], cost: number, now: number): Promise<Failure | undefined> {
    const obstacle = obstacleIn(all, cost, now) ?? all.find((each) => each.isOverbooked(cost, now));
    const lacking = obstacle ? [obstacle] : all.filter((each) => !each.covers(cost, now));
    for (const each of lacking) each.want(cost);
    const asked = all.filter((each) => lacking.includes(each) || !isKnown(each, now));
    return (await Promise.all(asked.map(allowances.draw))).find((outage) => outage !== undefined);
  }

  /** What was drawn for a request that cannot use it now goes back at once, for another replica may need it. */
  function giveBack(all: Allowance[]): void {
    for (const each of all) if (each.permits > 0 && !each.isAhead) void allowances.draw(each);
  }

  async function spendAfterDraws(key: LiveKey, cost: number, arrivedAt: number): Promise<Spending> {
    let patience = Infinity;
    for (let now = arrivedAt; now < arrivedAt + DEADLINE_MS; now = performance.now()) {
      const all = allowances.of(key);
      const spending = settle(all, cost, now, patience);
      if (spending instanceof LimitExceeded) giveBack(all);
      if (spending) return spending;

      const obstacle = obstacleIn(all, cost, now);
      const heldUntil = obstacle ? Math.min(obstacle.hopeUntil(cost, now), patience) : now;
      if (now < heldUntil) {
        patience = Math.min(heldUntil, arrivedAt + DEADLINE_MS - LEASE_MS);
        giveBack(all);
        await sleep(Math.ceil(patience - now));
      } else {
        const outage = await drawFor(all, cost, now);
        if (outage) return outage;
      }
    }
    return settle(allowances.of(key), cost, performance.now(), patience) ?? NO_PERMITS;
  }

  return (key, cost, now) => {
    const spending = settle(allowances.of(key), cost, now, Infinity);
    if (spending) return spending;
    if (waiting >= MAX_WAITING) return NO_PERMITS;
    waiting++;
    return spendAfterDraws(key, cost, now).finally(() => waiting--);
  };
}
