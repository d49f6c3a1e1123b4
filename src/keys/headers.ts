// The headers of a management call that the service and its client must agree on.
export const PROJECT_HEADER = "strathon-project";
export const IDEMPOTENCY_HEADER = "idempotency-key";
export const IF_MATCH_HEADER = "if-match";
export const MAX_IDEMPOTENCY_KEY = 255;

/**
 * The service sends this on every response. Version 0.1.0 does not, and it silently ignores the headers above and the
 * filters of ListKeys.
 */
export const REVISION_HEADER = "strathon-revision";

/**
 * Version 0.2.0 sends 2. It silently ignores If-Match, a project's `metadata` and `suspended`, and the `limit`, `cursor`,
 * `search` and `near_limit` of ListProjects.
 */
export const REVISION = 3;
