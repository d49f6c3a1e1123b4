// The headers of a management call that the service and its client must agree on.
export const PROJECT_HEADER = "strathon-project";
export const IDEMPOTENCY_HEADER = "idempotency-key";
export const MAX_IDEMPOTENCY_KEY = 255;

/** On every answer. Version 0.1.0 lacks it, and silently ignores the headers above and the filters on keys. */
export const REVISION_HEADER = "strathon-revision";

/** Version 0.2.0 sends 2, and silently ignores the `limit`, `cursor` and `search` of ListProjects. */
export const REVISION = 3;
