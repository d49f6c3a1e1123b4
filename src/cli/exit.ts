import { Code, ConnectError } from "@connectrpc/connect";
import { CommanderError } from "commander";
import { toConnectError } from "../keys/answers.js";
import { Failure } from "../keys/failure.js";
import { startsWithQuote } from "../server/environment.js";
import { note } from "./terminal.js";

const USAGE = 2;
export const LIVE_KEY_FOUND = 6;
const EXIT_CODES: Partial<Record<Code, number>> = {
  [Code.InvalidArgument]: USAGE,
  [Code.Unauthenticated]: 3,
  [Code.PermissionDenied]: 3,
  [Code.NotFound]: 4,
  [Code.Unavailable]: 5,
  [Code.DeadlineExceeded]: 5,
};

export const EXIT_CODES_HELP =
  "Exit codes: 0 done, 1 failed, 2 wrong usage, setting or input, 3 key refused,\n" +
  "4 not found, 5 service unavailable, 6 a live key has leaked.";

/** Prints one line about the error, and returns the exit code. */
export function reportError(thrown: unknown): number {
  if (thrown instanceof CommanderError) return thrown.exitCode === 0 ? 0 : USAGE;
  const { code, rawMessage, cause } = thrown instanceof Failure ? toConnectError(thrown) : ConnectError.from(thrown);
  // An empty message is what Connect makes of JSON from something that is not this service's RPC path.
  const astray = (code === Code.Unavailable && cause !== undefined) || code === Code.Unimplemented || rawMessage === "";
  const message = astray ? `cannot reach the service. Check STRATHON_ENDPOINT. ${rawMessage}` : rawMessage;
  const quoted = /password/i.test(message) && startsWithQuote(process.env.PGPASSWORD);
  note(`strathon-auth: ${message}${quoted ? ". The quotes in PGPASSWORD count as part of the password" : ""}`);
  return EXIT_CODES[code] ?? 1;
}
