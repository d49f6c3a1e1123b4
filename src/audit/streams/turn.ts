// One turn at a claimed stream: it posts events in order until none is left, one fails, or its time is up.
import type { Agent } from "node:http";
import type { Sql } from "postgres";
import { type Claim, markFailed, releaseClaim } from "../../store/audit/stream-claims.js";
import { markDelivered, nextEvent } from "../../store/audit/stream-cursor.js";
import { lockStream, setPauseReason } from "../../store/audit/streams.js";
import { type Origin, transaction } from "../../store/transaction.js";
import { hostRefusalOf, type WebhookHost } from "./hosts.js";
import { type Attempt, createAgent, postEvent } from "./webhook.js";

export const TURN_MS = 1000;
/**
 * A delivery must begin within this long of the query that found its stream enabled. Pausing or deleting a stream waits
 * this long, so no delivery begins afterwards.
 */
export const ATTEMPT_BEGINS_WITHIN_MS = 1000;
const MAX_RETRY_SECONDS = 300;
const PAUSE_AFTER_SECONDS = 3 * 86_400;
const GONE = 410;
const SYSTEM: Origin = { actor: { type: "system", id: "streams", display: "strathon-auth streams" } };

export interface DeliveryObserver {
  deliveryAttempted(outcome: "delivered" | "failed" | "host_not_listed", streamId: string, error?: string): void;
  databaseFailed(error: unknown): void;
}

export interface DeliveryContext {
  query<T>(work: (pool: Sql) => Promise<T>): Promise<T>;
  hosts: readonly WebhookHost[];
  observer: DeliveryObserver;
  stopping: AbortSignal;
}

function pause(pool: Sql, claim: Claim, reason: string): Promise<void> {
  return transaction(pool, SYSTEM, async (tx) => {
    const stream = await lockStream(tx, claim.projectId, claim.id);
    if (stream?.pausedAt === null) await setPauseReason(tx, stream, reason);
  });
}

/** Records a failed delivery, pauses the stream if necessary, and returns the seconds until the next attempt. */
async function recordFailure(pool: Sql, claim: Claim, error: string, status?: number): Promise<number> {
  const failing = await markFailed(pool, claim, error);
  if (!failing) return 0;
  if (status === GONE) await pause(pool, claim, error);
  else if (failing.seconds >= PAUSE_AFTER_SECONDS) await pause(pool, claim, `failed for three days: ${error}`);
  return Math.min(2 ** (failing.failures - 1), MAX_RETRY_SECONDS);
}

/** Returns the seconds until the stream is due again, or null if it has nothing to deliver. */
async function deliver(claim: Claim, url: URL, agent: Agent, context: DeliveryContext): Promise<number | null> {
  const { query, hosts, observer, stopping } = context;
  const endsAt = performance.now() + TURN_MS;
  do {
    const [askedAt, event] = await query(async (pool) => [performance.now(), await nextEvent(pool, claim)] as const);
    if (event === "none") return null;
    const startedAt = performance.now();
    if (event === "more" || startedAt - askedAt > ATTEMPT_BEGINS_WITHIN_MS) continue;

    // An unlisted host is retried like any other failure, since the next replica may have a newer list.
    const refusal = hostRefusalOf(hosts, url);
    const { error, status }: Attempt = refusal ? { error: refusal } : await postEvent(url, agent, claim.secret, event);
    if (error) {
      observer.deliveryAttempted(refusal ? "host_not_listed" : "failed", claim.id, error);
      return query((pool) => recordFailure(pool, claim, error, status));
    }
    observer.deliveryAttempted("delivered", claim.id);
    // A stream that fills its turn counts as slow, whether its endpoint is slow or its backlog is long.
    const isSlow = performance.now() >= endsAt;
    await query((pool) => markDelivered(pool, claim, event.id, isSlow));
  } while (performance.now() < endsAt && !stopping.aborted);
  return 0;
}

/** If this rejects, the claim expires and any replica can claim the stream again. */
export async function takeTurn(claim: Claim, context: DeliveryContext): Promise<void> {
  const url = new URL(claim.url);
  const agent = createAgent(url);
  const seconds = await deliver(claim, url, agent, context).finally(() => agent.destroy());
  await context.query((pool) => releaseClaim(pool, claim, seconds));
}
