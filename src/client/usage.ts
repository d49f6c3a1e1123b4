// Tells the service about the requests that it did not see. A count may be lost in a fault, but is never sent twice.

import type { MessageInitShape } from "@bufbuild/protobuf";
import { ConnectError, createClient, type Transport } from "@connectrpc/connect";
import { type UsageReportSchema, UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { MAX_BATCH } from "../lease/lease.js";
import { wasRefused } from "./http2.js";

/** A longer wait merges more requests into one entry. The service adds a second, and counts must show within five. */
const REPORT_AFTER_MS = 2000;
/** While the service is away, counts are kept for this many keys more than the cache holds. Those of others are dropped. */
const EXTRA_UNSENT_KEYS = 100_000;

export interface Report {
  key: string;
  keyId: string;
  accepted: number;
  forbidden: number;
  cost: number;
}

export interface Reporter {
  /** The key's counts, to be added to at once. */
  countsOf(key: string, keyId: string): Report;
  /** Sends what there is, and drops what does not get through. Never rejects. */
  close(): Promise<void>;
}

function toMessage({ key, keyId, accepted, forbidden, cost }: Report): MessageInitShape<typeof UsageReportSchema> {
  const unusualCost = cost === accepted ? undefined : BigInt(Math.min(cost, 2 ** 53));
  return { key, keyId, accepted, forbidden, cost: unusualCost, used: true };
}

/** The service's own 503, a call that it never read, or no connection at all. */
function wasNotCounted(error: ConnectError): boolean {
  const { code } = Object(error.cause) as NodeJS.ErrnoException;
  return error.metadata.has("retry-after") || wasRefused(error) || code === "ECONNREFUSED";
}

export function createReporter(transport: Transport, cacheEntries: number): Reporter {
  const service = createClient(UsageService, transport);
  let unsent = new Map<string, Report>();
  let timer: NodeJS.Timeout | undefined;
  let sending: Promise<unknown> = Promise.resolve();

  function countsOf(key: string, keyId: string): Report {
    const known = unsent.get(keyId);
    if (known) return known;
    const report = { key, keyId, accepted: 0, forbidden: 0, cost: 0 };
    if (unsent.size < cacheEntries + EXTRA_UNSENT_KEYS) unsent.set(keyId, report);
    timer ??= setTimeout(flush, REPORT_AFTER_MS).unref();
    return report;
  }

  function requeue({ key, keyId, accepted, forbidden, cost }: Report): void {
    const counts = countsOf(key, keyId);
    counts.accepted += accepted;
    counts.forbidden += forbidden;
    counts.cost += cost;
  }

  function takeUnsent(): Report[] {
    clearTimeout(timer);
    timer = undefined;
    const reports = [...unsent.values()];
    unsent = new Map();
    return reports;
  }

  async function sendAll(): Promise<void> {
    const waiting = takeUnsent();
    while (waiting.length > 0) {
      const reports = waiting.splice(0, MAX_BATCH);
      try {
        await service.reportUsage({ reports: reports.map(toMessage) });
      } catch (error) {
        // That includes a service too old to have the RPC.
        if (wasNotCounted(ConnectError.from(error))) reports.forEach(requeue);
        return waiting.forEach(requeue);
      }
    }
  }

  async function flush(): Promise<void> {
    sending = sending.then(sendAll);
    await sending;
  }

  async function close(): Promise<void> {
    await flush();
    takeUnsent();
  }

  return { countsOf, close };
}
