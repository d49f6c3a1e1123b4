// Shares the connections for management calls between their callers. A flood of calls waits here, in queues of its own,
// and not for a connection or a lock, where the call that would revoke its key would have to wait behind it.
import postgres from "postgres";
import { createQueues, type Queue } from "./queues.js";

export const MAX_WAIT_MS = 10_000;
/** Postgres counts as silent if it has answered no turn for this long. */
const SILENCE_MS = 1000;

/** Who wants a connection, and what for. */
export interface Turn {
  key: string;
  /** The keys of a group share one allowance, so that a key gains little by creating more keys. */
  group: string;
  /** Names what the turn will lock against others. Turns that would only wait for each other's lock go one by one. */
  locks?: string | undefined;
}

/** Runs `work` when it is the caller's turn. `work` may use one connection at a time, and must not take another turn. */
export type TakeTurn = <T>(turn: Turn, work: () => Promise<T>) => Promise<T>;

/**
 * A key leaves a connection for its group's other keys, and a group leaves one for the other groups. A turn waits in
 * its key's queues first, so that it keeps no place in a shared queue while its own key holds it up.
 */
function queuesOf({ key, group, locks }: Turn, poolSize: number): Queue[] {
  const changesOf = (name: string): Queue[] =>
    locks === undefined ? [] : [{ name: `changes by ${name} to ${locks}`, concurrency: 1 }];
  return [
    ...changesOf(`key ${key}`),
    { name: `key ${key}`, concurrency: Math.max(1, poolSize - 2) },
    { name: `group ${group}`, concurrency: Math.max(1, poolSize - 1) },
    ...changesOf(`group ${group}`),
    { name: "all management calls", concurrency: poolSize },
  ];
}

/** Whether the driver gave up waiting. A query that Postgres cancelled for being slow did get an answer. */
function gotNoAnswer(error: unknown): boolean {
  const { code, cause } = error as { code?: string; cause?: unknown };
  return code === "QUEUE_TIMEOUT" || (code === "QUERY_TIMEOUT" && !(cause instanceof postgres.PostgresError));
}

export function createTurns(poolSize: number): TakeTurn {
  const queues = createQueues(MAX_WAIT_MS);
  let answeredAt = -Infinity;
  return (turn, work) =>
    queues.run(queuesOf(turn, poolSize), async () => {
      try {
        const result = await work();
        answeredAt = performance.now();
        return result;
      } catch (error) {
        if (!gotNoAnswer(error)) answeredAt = performance.now();
        // Otherwise each waiting call would have to time out in its turn.
        else if (performance.now() - answeredAt > SILENCE_MS) queues.refuseWaiting(error);
        throw error;
      }
    });
}
