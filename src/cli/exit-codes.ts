import { Code, ConnectError } from "@connectrpc/connect";
import { CommanderError } from "commander";
import { Failure } from "../keys/failure.js";
import { toConnectError } from "../keys/failure-responses.js";
import { startsWithQuote } from "../server/environment.js";
import { UNKNOWN_CALL_ADVICE } from "./old-replica.js";
import { note } from "./output/terminal.js";

const USAGE = 2;
export const LIVE_KEY_FOUND = 6;
const ETAG_CONFLICT = 7;
const EXIT_CODES: Partial<Record<Code, number>> = {
  [Code.InvalidArgument]: USAGE,
  [Code.Unauthenticated]: 3,
  [Code.PermissionDenied]: 3,
  [Code.NotFound]: 4,
  [Code.Unavailable]: 5,
  [Code.DeadlineExceeded]: 5,
};

export const EXIT_CODES_HELP =
  "Exit codes: 0 success, 1 failure, 2 invalid usage, setting or input,\n" +
  "3 your key was refused, 4 not found, 5 service unavailable,\n" +
  "6 a live key has leaked, " +
  "7 someone else changed the settings first.";

/** The service's errors name these fields. Each is shown as the flag of the same name. */
const FIELD_WITH_FLAG = /^(?:limits\[\d+\]\.)?(anchor|time_zone|add_amount|add_used)(?=:)/;

/** Prints one line about the error, and returns the exit code. */
export function reportError(thrown: unknown): number {
  if (thrown instanceof CommanderError) return thrown.exitCode === 0 ? 0 : USAGE;
  const { code, rawMessage, cause } = thrown instanceof Failure ? toConnectError(thrown) : ConnectError.from(thrown);
  // Connect also uses this code for a broken connection, but that error has a cause.
  if (code === Code.Aborted && cause === undefined) {
    note(
      "strathon-auth: the settings have changed since they were read, so nothing was changed. Read them and try again",
    );
    return ETAG_CONFLICT;
  }
  if (code === Code.Unimplemented) {
    note(`strathon-auth: the service does not support this call. ${UNKNOWN_CALL_ADVICE}`);
    return 1;
  }
  // Connect produces an empty message when it gets JSON from anything but this service's RPC path.
  const isUnreachable = (code === Code.Unavailable && cause !== undefined) || rawMessage === "";
  const problem = rawMessage.replace(FIELD_WITH_FLAG, (_, field: string) => `--${field.replace("_", "-")}`);
  const message = isUnreachable ? `cannot reach the service. Check STRATHON_ENDPOINT. ${problem}` : problem;
  const quoted = /password/i.test(message) && startsWithQuote(process.env.PGPASSWORD);
  note(`strathon-auth: ${message}${quoted ? ". The quotes in PGPASSWORD count as part of the password" : ""}`);
  return EXIT_CODES[code] ?? 1;
}
