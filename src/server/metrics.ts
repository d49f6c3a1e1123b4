import { Counter, collectDefaultMetrics, Histogram, Registry } from "prom-client";

export interface Metrics {
  registry: Registry;
  verified(outcome: string, ms: number, lease: "hit" | "miss" | "none"): void;
  lookedUp(batchSize: number): void;
  called(rpc: string, outcome: string): void;
  databaseFailed(): void;
}

/** Every label has a fixed set of values. None comes from a key or a caller. */
export function createMetrics(): Metrics {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });
  const named = (name: string, help: string) => ({ name: `strathon_auth_${name}`, help, registers: [registry] });

  /** Counts in a plain object and hands over at each scrape, since a labelled `inc` is slow for the hot path. */
  function tally(name: string, help: string, label: string, values: string[]): Record<string, number> {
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

  const outcomes = tally("verifications_total", "Verifications.", "outcome", [
    "ok",
    "unauthenticated",
    "permission_denied",
    "invalid_argument",
    "unavailable",
  ]);
  const leases = tally("lease_requests_total", "Verifications that found a running lease, or not.", "result", [
    "hit",
    "miss",
  ]);
  const latency = new Histogram({
    ...named("verification_duration_seconds", "Time from a parsed request to its verdict."),
    buckets: [0.0001, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2],
  });
  const batches = new Histogram({
    ...named("lookup_batch_size", "Keys per lookup query."),
    buckets: [1, 4, 16, 64, 256, 1000],
  });
  const calls = new Counter({
    ...named("management_calls_total", "Management calls."),
    labelNames: ["rpc", "outcome"],
  });
  const databaseErrors = new Counter(named("database_errors_total", "Queries that failed or timed out."));

  return {
    registry,
    verified(outcome, ms, lease) {
      outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
      if (lease !== "none") leases[lease] = (leases[lease] ?? 0) + 1;
      latency.observe(ms / 1000);
    },
    lookedUp: (size) => batches.observe(size),
    called: (rpc, outcome) => calls.inc({ rpc, outcome }),
    databaseFailed: () => databaseErrors.inc(),
  };
}
