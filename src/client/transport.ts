import { setTimeout as sleep } from "node:timers/promises";
import { Code, ConnectError, type Interceptor, type Transport } from "@connectrpc/connect";
import { invalid } from "../keys/failure.js";
import type { Channel } from "./channel.js";
import { openHttp1 } from "./http1.js";
import { openHttp2, wasRefused } from "./http2.js";
import { endpointUrl, rejectUnknownOptions, type TlsOptions } from "./options.js";

/** The minimum time to stay on a replica that answers 503, so that a total outage causes no storm of connections. */
const MIN_CONNECTION_AGE_MS = 1000;
/** Past this, a NAT may have forgotten the connection, and the service is about to close it. */
const MAX_IDLE_MS = 60_000;
const MAX_ATTEMPTS = 3;
/** The minimum time between connections that get no response, as through a load balancer with no replica ready. */
const BACK_OFF_MS = 100;

export interface ConnectionOptions {
  /** The service's URL. Default: `STRATHON_ENDPOINT`, or `http://localhost:4318`. */
  endpoint?: string;
  /** Default "2". Use "1.1" through a proxy that does not carry HTTP/2. */
  httpVersion?: "1.1" | "2";
  /** A private CA, or a client certificate. */
  tls?: TlsOptions;
}

export interface Connection {
  transport: Transport;
  /** The endpoint without its user, password and path, which is safe to log. */
  origin: string;
  /** Whether the next call opens a new connection, which may lead to another replica. */
  willReconnect(): boolean;
  /** Fails the calls in flight. The next call opens a new connection. */
  drop(): void;
}

interface TrackedChannel {
  channel: Channel;
  openedAt: number;
  usedAt: number;
  calls: number;
}

/** An error has metadata only if a response came. */
function wasAnswered({ metadata }: ConnectError): boolean {
  return [...metadata].length > 0;
}

function shouldReconnect(error: ConnectError, { openedAt }: TrackedChannel): boolean {
  // A silent connection may be dead without either side knowing.
  if (!wasAnswered(error)) return true;
  return error.code === Code.Unavailable && performance.now() - openedAt >= MIN_CONNECTION_AGE_MS;
}

/** Sends calls over one channel at a time. A retired channel takes no new calls, and closes when its last call ends. */
export function openConnection(
  options: ConnectionOptions,
  timeoutMs: number,
  interceptors: Interceptor[] = [],
): Connection {
  const { endpoint, httpVersion, tls, ...unknown } = options;
  // A misspelt `endpoint` would send keys to the default one.
  rejectUnknownOptions(unknown, "endpoint, httpVersion, tls, timeoutMs, ...");
  if (!(timeoutMs > 0 && timeoutMs < 2 ** 31)) throw invalid("timeoutMs", "must be a positive number of milliseconds");
  const url = endpointUrl(endpoint);
  const openChannel = httpVersion === "1.1" ? openHttp1 : openHttp2;
  const open = new Set<TrackedChannel>();
  let current: TrackedChannel | undefined;
  let unansweredConnections = 0;
  let backOff: Promise<void> | undefined;

  function closeUnused(): void {
    for (const tracked of open) {
      if (tracked === current || tracked.calls > 0) continue;
      tracked.channel.close();
      open.delete(tracked);
    }
  }

  function acquire(): TrackedChannel {
    const now = performance.now();
    if (!current?.channel.acceptsCalls() || now - current.usedAt > MAX_IDLE_MS) {
      current = { channel: openChannel({ url, tls, interceptors }), openedAt: now, usedAt: now, calls: 0 };
      open.add(current);
    }
    current.usedAt = now;
    current.calls++;
    return current;
  }

  function retireChannel(error: ConnectError): void {
    current = undefined;
    unansweredConnections = wasAnswered(error) || wasRefused(error) ? 0 : unansweredConnections + 1;
    if (unansweredConnections > 1) backOff = sleep(BACK_OFF_MS * (1 + Math.random()));
  }

  async function send<T>(call: (transport: Transport) => Promise<T>, attemptsLeft = MAX_ATTEMPTS): Promise<T> {
    let tracked: TrackedChannel | undefined;
    try {
      if (!current) await backOff;
      tracked = acquire();
      const result = await call(tracked.channel.transport);
      unansweredConnections = 0;
      return result;
    } catch (thrown) {
      const error = ConnectError.from(thrown);
      if (tracked && tracked === current && shouldReconnect(error, tracked)) retireChannel(error);
      if (attemptsLeft > 1 && !wasAnswered(error) && wasRefused(error)) return send(call, attemptsLeft - 1);
      throw error;
    } finally {
      if (tracked) tracked.calls--;
      closeUnused();
    }
  }

  const transport: Transport = {
    unary(method, signal, callTimeoutMs, ...rest) {
      const allowedMs = callTimeoutMs ?? timeoutMs;
      const deadline = performance.now() + allowedMs;
      // To Connect, zero means no limit.
      const remainingMs = (): number => (allowedMs > 0 ? Math.max(1, Math.ceil(deadline - performance.now())) : 0);
      return send((over) => over.unary(method, signal, remainingMs(), ...rest));
    },
    stream: () => Promise.reject(new ConnectError("the service has no streaming calls", Code.Unimplemented)),
  };

  return {
    transport,
    origin: url.origin,
    willReconnect: () => !current?.channel.acceptsCalls(),
    drop() {
      current = undefined;
      for (const { channel } of open) channel.close();
      open.clear();
    },
  };
}
