import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from "prom-client";
import { VERSION } from "../keys/version.js";

export interface Metrics {
  registry: Registry;
  verified(outcome: string, ms: number, lease: "hit" | "miss" | "none"): void;
  lookedUp(batchSize: number): void;
  drew(batchSize: number): void;
  dropped(why: string): void;
  watchCache(size: () => { keys: number; bytes: number }, maxBytes: number): void;
  ready(isReady: boolean): void;
  usageLost(): void;
  auditMeasured(unsealedAgeSeconds: number, failingStreams: number): void;
  deliveryAttempted(outcome: string): void;
  called(rpc: string, outcome: string): void;
  databaseFailed(): void;
}

/** Every label has a fixed set of values. None comes from a key or a caller. */
export function createMetrics(): Metrics {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });
  const named = (name: string, help: string) => ({ name: `strathon_auth_${name}`, help, registers: [registry] });

  /** Counts in a plain object and copies the counts at each scrape, because a labelled `inc` is slow for the hot path. */
  function fastCounter(name: string, help: string, label: string, values: string[]): Record<string, number> {
    const counts = Object.fromEntries(values.map((value) => [value, 0]));
    new Counter({
      ...named(name, help),
      labelNames: [label],
      collect() {
        this.reset();
        for (const [value, count] of Object.entries(counts)) this.inc({ [label]: value }, count);
      },
    });
    return counts;
  }

  function gauge(name: string, help: string, read: () => number): void {
    const metric: Gauge = new Gauge({ ...named(name, help), collect: () => metric.set(read()) });
  }

  new Gauge({ ...named("build_info", "Always 1."), labelNames: ["version"] }).set({ version: VERSION }, 1);
  const ready = new Gauge(named("ready", "1 if the replica can verify keys, and 0 if it cannot or is stopping."));
  const outcomes = fastCounter("verifications_total", "Verifications, by outcome.", "outcome", [
    "ok",
    "unauthenticated",
    "permission_denied",
    "resource_exhausted",
    "invalid_argument",
    "unavailable",
  ]);
  const leases = fastCounter(
    "lease_requests_total",
    "Verifications answered from the cache (hit) or by a lookup (miss).",
    "result",
    ["hit", "miss"],
  );
  const drops = fastCounter(
    "cache_drops_total",
    "Keys removed from the cache, or not added because it was full.",
    "reason",
    ["aged", "changed", "refused", "displaced", "full"],
  );
  const lostUses = new Counter(
    named("usage_lost_total", "Requests left out of usage because too many counts were waiting."),
  );
  const latency = new Histogram({
    ...named("verification_duration_seconds", "Time from a parsed request to its verdict."),
    buckets: [0.0001, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2],
  });
  const buckets = [1, 4, 16, 64, 256, 1000];
  const batches = new Histogram({ ...named("lookup_batch_size", "Keys looked up in each query."), buckets });
  const draws = new Histogram({ ...named("draw_batch_size", "Limits spent from in each query."), buckets });
  const calls = new Counter({
    ...named("management_calls_total", "Management calls."),
    labelNames: ["rpc", "outcome"],
  });
  const unsealedAge = new Gauge(named("audit_unsealed_age_seconds", "How long the oldest unsealed event has waited."));
  const deliveries = fastCounter("stream_deliveries_total", "Attempts to post an audit event.", "outcome", [
    "delivered",
    "failed",
    "host_not_listed",
  ]);
  const failingStreams = new Gauge(named("streams_failing", "Enabled streams whose last attempt failed."));
  // Those two gauges keep their last values while Postgres does not answer. This one shows how old the values are.
  let auditMeasuredAt = performance.now();
  gauge(
    "audit_metrics_age_seconds",
    "Time since audit_unsealed_age_seconds and streams_failing were last measured.",
    () => (performance.now() - auditMeasuredAt) / 1000,
  );
  const databaseErrors = new Counter(named("database_errors_total", "Queries that failed or timed out."));

  return {
    registry,
    verified(outcome, ms, lease) {
      outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
      if (lease !== "none") leases[lease] = (leases[lease] ?? 0) + 1;
      latency.observe(ms / 1000);
    },
    lookedUp: (size) => batches.observe(size),
    drew: (size) => draws.observe(size),
    dropped(why) {
      drops[why] = (drops[why] ?? 0) + 1;
    },
    watchCache(size, maxBytes) {
      gauge("cache_keys", "Keys in the cache.", () => size().keys);
      gauge("cache_bytes", "Estimated memory used by the cached keys.", () => size().bytes);
      gauge("cache_max_bytes", "Memory that the cached keys may use.", () => maxBytes);
    },
    ready: (isReady) => ready.set(Number(isReady)),
    usageLost: () => lostUses.inc(),
    auditMeasured(unsealedAgeSeconds, failing) {
      unsealedAge.set(unsealedAgeSeconds);
      failingStreams.set(failing);
      auditMeasuredAt = performance.now();
    },
    deliveryAttempted(outcome) {
      deliveries[outcome] = (deliveries[outcome] ?? 0) + 1;
    },
    called: (rpc, outcome) => calls.inc({ rpc, outcome }),
    databaseFailed: () => databaseErrors.inc(),
  };
}
