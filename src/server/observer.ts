import type { Logger } from "pino";
import type { DeliveryObserver } from "../audit/streams/turn.js";
import type { SpendObserver } from "../limits/queue.js";
import type { CallReport } from "../rpc/backend.js";
import type { PoolsObserver } from "../store/connection/pools.js";
import { describeHost } from "../store/connection/target.js";
import type { UsageObserver } from "../usage/usage.js";
import type { LookupObserver } from "../verify/live-keys.js";
import type { VerifyObserver } from "../verify/verifier.js";
import { describeError } from "./log.js";
import type { Metrics } from "./metrics.js";

export interface Observer
  extends VerifyObserver,
    LookupObserver,
    SpendObserver,
    UsageObserver,
    PoolsObserver,
    DeliveryObserver {
  called(report: CallReport): void;
  treeDamaged(projectId: string): void;
}

/** Turns what happens in the service into log lines and metrics. */
export function createObserver(log: Logger, metrics: Metrics | undefined): Observer {
  const logEachVerification = log.isLevelEnabled("debug");
  const nextWarningAt = new Map<string, number>();

  /** An outage fails thousands of queries a second. One line a second tells the same. */
  function warnThrottled(fields: object, message: string): void {
    if (performance.now() < (nextWarningAt.get(message) ?? 0)) return;
    nextWarningAt.set(message, performance.now() + 1000);
    log.warn(fields, message);
  }

  return {
    verified(outcome, ms, lease) {
      metrics?.verified(outcome, ms, lease);
      if (logEachVerification) log.debug({ outcome, lease, ms }, "verification");
      if (outcome === "unavailable")
        warnThrottled({}, "verifications are answered 503: Postgres is slow or unreachable");
    },
    lookedUp: (size) => metrics?.lookedUp(size),
    drew: (size) => metrics?.drew(size),
    dropped: (why) => metrics?.dropped(why),
    usageLost() {
      metrics?.usageLost();
      warnThrottled({}, "some usage is not being counted: too many counts are waiting to be written to Postgres");
    },
    databaseFailed(error) {
      metrics?.databaseFailed();
      warnThrottled({ error: describeError(error) }, "a query failed");
    },
    treeDamaged: (projectId) =>
      warnThrottled(
        { project_id: projectId },
        "cannot seal a project's audit log: some of its stored hashes are missing",
      ),
    deliveryAttempted(outcome, streamId, error) {
      metrics?.deliveryAttempted(outcome);
      if (error) warnThrottled({ stream_id: streamId, reason: error }, "a stream could not deliver an event");
    },
    disconnected: (error) => warnThrottled({ error: describeError(error) }, "looking for the primary"),
    reconnected: ({ host }) => log.info(`connected to the primary at ${describeHost(host)}`),
    called({ rpc, requestId, keyId, failure, ms }) {
      const outcome = failure?.code ?? "ok";
      // A call with no key id failed in verification, which has counted its own errors.
      const error = keyId && failure?.cause ? describeError(failure.cause) : undefined;
      metrics?.called(rpc, outcome);
      if (error?.code) metrics?.databaseFailed();
      log[error ? "error" : "info"]({ request_id: requestId, key_id: keyId, outcome, ms, error }, rpc);
    },
  };
}
