// Reports the requests that were answered locally. A count may be lost in a fault, but is never sent twice.

import type { MessageInitShape } from "@bufbuild/protobuf";
import { ConnectError, createClient, type Transport } from "@connectrpc/connect";
import { type UsageReportSchema, UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { MAX_BATCH } from "../lease/lease.js";
import { wasRefused } from "./http2.js";

/** A longer wait merges more requests into one entry. The service adds a second, and counts must show within five. */
const REPORT_AFTER_MS = 2000;
/**
 * While the service is unreachable, counts are buffered for this many keys beyond the cache's size. The rest are
 * dropped.
 */
const EXTRA_UNSENT_KEYS = 100_000;

export interface Report {
  key: string;
  keyId: string;
  accepted: number;
  forbidden: number;
  cost: number;
}

export interface Reporter {
  /** Returns the key's counts. Add to them synchronously, before a flush can take them. */
  countsOf(key: string, keyId: string): Report;
  /** Sends the remaining counts, and drops any that cannot be delivered. Never rejects. */
  close(): Promise<void>;
}

function toMessage({ key, keyId, accepted, forbidden, cost }: Report): MessageInitShape<typeof UsageReportSchema> {
  const unusualCost = cost === accepted ? undefined : BigInt(Math.min(cost, 2 ** 53));
  return { key, keyId, accepted, forbidden, cost: unusualCost, used: true };
}

/**
 * Whether the service certainly counted nothing: it sent its own 503, never read the call, or refused the connection.
 */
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
        // A batch that may have been counted is dropped. So is one sent to a service too old to have this RPC.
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
