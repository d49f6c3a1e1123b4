// A replica's allowances: it draws their permits in batches, and gives back what goes unused.
import type { Failure } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import type { Limit } from "../keys/limits.js";
import { createBatcher } from "../lease/batcher.js";
import { DEADLINE_MS, LEASE_MS } from "../lease/lease.js";
import { DRAW_CONNECTIONS, type Pools } from "../store/connection/pools.js";
import { drawPermits } from "../store/limits.js";
import { Allowance } from "./allowance.js";

const SWEEP_EVERY_MS = 100;

export interface DrawObserver {
  drew(batchSize: number): void;
  databaseFailed(error: unknown): void;
}

export interface Allowances {
  /** For the key's limits, then its project's. Ask again after any wait: an idle one is forgotten. */
  of(key: LiveKey): Allowance[];
  /** Draws what is wanted of it, or joins the draw under way. The Failure is an outage. */
  draw(allowance: Allowance): Promise<Failure | undefined>;
  /** Gives back all that is held. */
  close(): Promise<void>;
}

export function createAllowances(pools: Pools, observer: DrawObserver): Allowances {
  const byMeter = new Map<string, Allowance[]>();
  const enqueue = createBatcher({ run, maxInFlight: DRAW_CONNECTIONS, deadlineMs: DEADLINE_MS });
  const sweeper = setInterval(sweep, SWEEP_EVERY_MS).unref();

  /** A changed amount gets an allowance of its own, so permits drawn under the old one are never spent under the new. */
  function find(meterId: string, limit: Limit, project: boolean): Allowance {
    const known = byMeter.get(meterId) ?? [];
    const same = known.find(
      (each) => each.limit.per === limit.per && each.limit.amount === limit.amount && each.project === project,
    );
    if (same) return same;
    const added = new Allowance(meterId, limit, project);
    byMeter.set(meterId, [...known, added]);
    return added;
  }

  async function run(batch: Allowance[], sentAt: number): Promise<never[]> {
    observer.drew(batch.length);
    const draws = batch.map((allowance) => allowance.toDraw(sentAt));
    const results = await drawPermits(pools.draws, draws).catch((error: unknown) => {
      observer.databaseFailed(error);
      throw error;
    });
    const now = performance.now();
    for (const [index, draw] of draws.entries()) {
      const result = results[index];
      if (result) batch[index]?.receive(result, draw, sentAt, now);
    }
    return [];
  }

  function draw(allowance: Allowance): Promise<Failure | undefined> {
    allowance.drawing ??= enqueue(allowance).batch.results.then((results) => {
      allowance.endDraw();
      return Array.isArray(results) ? undefined : results;
    });
    return allowance.drawing;
  }

  function sweep(): void {
    const now = performance.now();
    for (const [meterId, allowances] of byMeter) {
      for (const each of allowances) if (each.permits > 0 && now >= each.until && now < each.endsAt) void draw(each);
      const inUse = ({ drawing, knownAt }: Allowance): boolean => drawing !== undefined || now < knownAt + 2 * LEASE_MS;
      if (!allowances.some(inUse)) byMeter.delete(meterId);
      else if (!allowances.every(inUse)) byMeter.set(meterId, allowances.filter(inUse));
    }
  }

  return {
    of({ id, meterId, limits, projectId, projectLimits }) {
      const allowances = limits.map((limit) => find(meterId ?? id, limit, false));
      for (const limit of projectLimits) allowances.push(find(projectId, limit, true));
      return allowances;
    },
    draw,
    async close() {
      clearInterval(sweeper);
      const all = [...byMeter.values()].flat();
      await Promise.all(all.map(({ drawing }) => drawing));
      await Promise.all(all.filter(({ permits }) => permits > 0).map(draw));
    },
  };
}
