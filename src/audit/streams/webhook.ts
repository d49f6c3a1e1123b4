// Sends one event as a signed POST, in the Standard Webhooks format.
import { createHmac } from "node:crypto";
import * as http from "node:http";
import * as https from "node:https";
import { VERSION } from "../../keys/version.js";
import type { SealedEvent } from "../../store/audit/events.js";
import { toEventJson } from "../event.js";
import { lookUpHost } from "./lookup.js";

const ATTEMPT_SECONDS = 10;
/** A reply's body is read only so that its connection can be used again. */
const MAX_BODY_BYTES = 65_536;
const MAX_BODY_MS = 250;
const MAX_INTERIM_REPLIES = 10;

/**
 * The outcome of one POST. It contains no text from the endpoint, which could echo the secret or contain terminal
 * escapes.
 */
export interface Attempt {
  status?: number;
  /** Undefined if the event was delivered. */
  error: string | undefined;
}

export function formatSecret(secret: Buffer): string {
  return `whsec_${secret.toString("base64")}`;
}

function signedHeaders(secret: Buffer, id: string, body: string): http.OutgoingHttpHeaders {
  const timestamp = Math.floor(Date.now() / 1000);
  return {
    "content-type": "application/json",
    "user-agent": `strathon-auth/${VERSION}`,
    "webhook-id": id,
    "webhook-timestamp": timestamp,
    "webhook-signature": `v1,${createHmac("sha256", secret).update(`${id}.${timestamp}.${body}`).digest("base64")}`,
  };
}

function attemptOf(status: number): Attempt {
  if (status >= 200 && status < 300) return { status, error: undefined };
  const note = status >= 300 && status < 400 ? ", and redirects are not followed" : "";
  return { status, error: `the endpoint answered ${status}${note}` };
}

/** Keeps a connection open from one event to the next. The caller destroys it. */
export function createAgent(url: URL): http.Agent {
  return new (url.protocol === "https:" ? https : http).Agent({
    keepAlive: true,
    autoSelectFamily: true,
    lookup: lookUpHost,
  });
}

export function postEvent(url: URL, agent: http.Agent, secret: Buffer, event: SealedEvent): Promise<Attempt> {
  const data = toEventJson(event);
  const body = JSON.stringify({ type: data.action, timestamp: data.occurred_at, data });
  const options = { method: "POST", agent, headers: signedHeaders(secret, event.id, body) };

  return new Promise((resolve) => {
    const request = (url.protocol === "https:" ? https : http).request(url, options);
    /** Only the first outcome counts, so an error while reading the body does not override the status. */
    let attempt: Attempt | undefined;
    function end(error: string): void {
      attempt ??= { error };
      request.destroy();
    }
    let timer = setTimeout(end, ATTEMPT_SECONDS * 1000, `no answer within ${ATTEMPT_SECONDS} s`);
    let interimReplies = 0;

    request.on("information", () => ++interimReplies > MAX_INTERIM_REPLIES && end("too many 1xx answers"));
    request.on("error", ({ code }: NodeJS.ErrnoException) => end(`the request failed: ${code ?? "unknown error"}`));
    request.on("response", (response) => {
      attempt ??= attemptOf(response.statusCode ?? 0);
      clearTimeout(timer);
      timer = setTimeout(() => request.destroy(), MAX_BODY_MS);
      let bytes = 0;
      response.on("data", (chunk: Buffer) => {
        bytes += chunk.length;
        if (bytes > MAX_BODY_BYTES) request.destroy();
      });
    });
    request.on("close", () => {
      clearTimeout(timer);
      resolve(attempt ?? { error: "the connection closed with no answer" });
    });
    request.end(body);
  });
}
