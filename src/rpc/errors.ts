import { Failure, unavailable } from "../keys/failure.js";

/**
 * Error codes for which a retry would not help: bad data, a violated constraint, bad SQL, a raised exception, or misuse
 * of Node.
 */
const PERMANENT_ERROR = /^(?:22|23|42|P0)...$|^ERR_(?!SSL|TLS|SOCKET|STREAM)/;

/** Whether a retry may succeed. Every error from the driver, its sockets or Postgres has a code. */
function isTransient(error: unknown): boolean {
  return (
    error instanceof Error && "code" in error && typeof error.code === "string" && !PERMANENT_ERROR.test(error.code)
  );
}

/** Converts any error to a Failure that is safe to show. The original error stays in `cause`, for the log. */
export function toFailure(error: unknown): Failure {
  if (error instanceof Failure) return error;
  return isTransient(error) ? unavailable(error) : new Failure("internal", "internal error", { cause: error });
}
