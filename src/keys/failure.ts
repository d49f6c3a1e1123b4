/** These are spelled the same as the Connect protocol's error codes. */
export type FailureCode =
  | "invalid_argument"
  | "unauthenticated"
  | "permission_denied"
  | "not_found"
  | "already_exists"
  | "failed_precondition"
  | "aborted"
  | "resource_exhausted"
  | "unavailable"
  | "internal";

/** The reason why a request failed or was refused. Its message is safe to show to the caller. */
export class Failure extends Error {
  override readonly name = "Failure";
  readonly code: FailureCode;

  constructor(code: FailureCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

export const MISSING_HEADER = new Failure("unauthenticated", "Missing or malformed Authorization header");

/** Every kind of bad key gets this same failure, so that a caller cannot tell why a key was rejected. */
export const INVALID_KEY = new Failure("unauthenticated", "Invalid API key");

export const PROJECT_SUSPENDED = new Failure("permission_denied", "project is suspended");

export const WRONG_ADDRESS = new Failure("permission_denied", "request IP not in key's allowed_ips");

export const IDEMPOTENCY_KEY_REUSED = new Failure(
  "already_exists",
  "Idempotency-Key: already used for another request",
);

export function unavailable(cause?: unknown): Failure {
  return new Failure("unavailable", "Service temporarily unavailable, try again", { cause });
}

export function invalid(field: string, problem: string): Failure {
  return new Failure("invalid_argument", `${field}: ${problem}`);
}

export function notFound(what: string): Failure {
  return new Failure("not_found", `${what} not found`);
}

export function isOutage(result: unknown): result is Failure {
  return result instanceof Failure && result.code === "unavailable";
}
