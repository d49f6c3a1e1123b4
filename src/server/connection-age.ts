// A TCP balancer chooses a replica once for each connection, so callers move only if their connections end.
// They are asked only during a request. A caller who makes one call at a time then never has one cross the notice,
// and a GOAWAY on an idle connection can end a process that uses Connect's Node client.
import type { Http2Session } from "node:http2";
import type { Socket } from "node:net";

/** Keeps callers that connected together from leaving together. */
const JITTER = 0.2;

type Connection = Socket | Http2Session;
/** An HTTP/1.1 response, or an HTTP/2 stream. */
type Response = { writableEnded: boolean; shouldKeepAlive?: boolean };

interface ConnectionState {
  endsAt: number;
  dismissed: boolean;
  latest: Response;
}

export interface ConnectionAge {
  /** Call for each request. Asks its connection to leave if it was dismissed, or if `ages` and it is old. */
  note(connection: Connection, response: Response, ages: boolean): void;
  /** Asks every connection that has made a request to leave: now if a request is under way, or else at its next. */
  dismiss(): void;
}

/** Asks the caller to reconnect, and lets calls in flight finish. HTTP/1.1 can ask only in a response. */
function askToLeave(connection: Connection, response: Response): void {
  // Not at once, or the streams that arrived together with this one would be refused.
  if ("goaway" in connection) setImmediate(() => connection.close());
  else response.shouldKeepAlive = false;
}

export function createConnectionAge(ageMs: number): ConnectionAge {
  const stays = new Map<Connection, ConnectionState>();

  function begin(connection: Connection, latest: Response): void {
    const factor = 1 - JITTER + 2 * JITTER * Math.random();
    stays.set(connection, { endsAt: performance.now() + ageMs * factor, dismissed: false, latest });
    connection.once("close", () => stays.delete(connection));
  }

  return {
    note(connection, response, ages) {
      const stay = stays.get(connection);
      if (!stay) return begin(connection, response);
      stay.latest = response;
      if (stay.dismissed || (ages && performance.now() >= stay.endsAt)) askToLeave(connection, response);
    },
    dismiss() {
      for (const [connection, stay] of stays) {
        stay.dismissed = true;
        if (!stay.latest.writableEnded) askToLeave(connection, stay.latest);
      }
    },
  };
}
