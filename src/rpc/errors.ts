import { Failure, unavailable } from "../keys/failure.js";

/** Bad data, a broken constraint, bad SQL, a raised exception or misuse of Node: trying again would not help. */
const OUR_FAULT = /^(?:22|23|42|P0)...$|^ERR_(?!SSL|TLS|SOCKET|STREAM)/;

/** Every error of the driver, of its sockets and of Postgres has a code. */
function isPassing(error: unknown): boolean {
  return error instanceof Error && "code" in error && typeof error.code === "string" && !OUR_FAULT.test(error.code);
}

/** What a caller may be told about an error. Anything unforeseen stays in `cause`, for the log. */
export function toFailure(error: unknown): Failure {
  if (error instanceof Failure) return error;
  return isPassing(error) ? unavailable(error) : new Failure("internal", "internal error", { cause: error });
}
