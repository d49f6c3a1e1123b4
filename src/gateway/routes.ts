import { type DescField, ScalarType } from "@bufbuild/protobuf";
import { adjustKeyLimit, adjustProjectLimit } from "../rpc/adjust.js";
import { getAuditEvent, listAuditEvents } from "../rpc/audit.js";
import { getKey, identifyKey, listKeys } from "../rpc/find-keys.js";
import { createKey, revokeKey, rotateKey, updateKey } from "../rpc/keys.js";
import type { Operation } from "../rpc/operation.js";
import { listPeriods } from "../rpc/periods.js";
import {
  createProject,
  deleteProject,
  getOwnProject,
  getProject,
  listProjects,
  updateProject,
} from "../rpc/projects.js";
import {
  exportAuditEvents,
  getAuditAnchorStatus,
  getAuditCheckpoint,
  listAuditAnchors,
  verifyAuditEvent,
} from "../rpc/sealed-log.js";
import { createAuditStream, deleteAuditStream, listAuditStreams, updateAuditStream } from "../rpc/streams.js";
import { getUsage, listKeyUsage, listProjectUsage } from "../rpc/usage.js";

export interface Route {
  verb: "GET" | "POST" | "PATCH" | "DELETE";
  /** `{field}` fills that field of the request. The others come from the body (POST, PATCH) or else the query. */
  path: string;
  status: 200 | 201 | 204;
  operation: Operation;
  /**
   * For a paged list that gives every row when the request has no `limit`. With "streamed if long", a list that fits
   * one page is sent with a Content-Length. Each route keeps the headers that it was released with.
   */
  wholeList?: "streamed" | "streamed if long";
  /** For a route that answers with this one field of the response, as plain text. */
  textField?: string;
}

export const ROUTES: Route[] = [
  { verb: "POST", path: "/v1/api_keys", status: 201, operation: createKey },
  { verb: "GET", path: "/v1/api_keys", status: 200, operation: listKeys, wholeList: "streamed" },
  { verb: "POST", path: "/v1/api_keys/identify", status: 200, operation: identifyKey },
  { verb: "GET", path: "/v1/api_keys/{id}", status: 200, operation: getKey },
  { verb: "PATCH", path: "/v1/api_keys/{id}", status: 200, operation: updateKey },
  { verb: "DELETE", path: "/v1/api_keys/{id}", status: 204, operation: revokeKey },
  { verb: "POST", path: "/v1/api_keys/{id}/rotate", status: 201, operation: rotateKey },
  { verb: "POST", path: "/v1/api_keys/{id}/limits/{per}/adjust", status: 200, operation: adjustKeyLimit },
  { verb: "GET", path: "/v1/project", status: 200, operation: getOwnProject },
  { verb: "POST", path: "/v1/projects", status: 201, operation: createProject },
  { verb: "GET", path: "/v1/projects", status: 200, operation: listProjects, wholeList: "streamed if long" },
  { verb: "GET", path: "/v1/projects/{slug}", status: 200, operation: getProject },
  { verb: "PATCH", path: "/v1/projects/{slug}", status: 200, operation: updateProject },
  { verb: "DELETE", path: "/v1/projects/{slug}", status: 204, operation: deleteProject },
  { verb: "POST", path: "/v1/projects/{slug}/limits/{per}/adjust", status: 200, operation: adjustProjectLimit },
  { verb: "GET", path: "/v1/audit/events", status: 200, operation: listAuditEvents },
  { verb: "GET", path: "/v1/audit/events/{id}", status: 200, operation: getAuditEvent },
  { verb: "GET", path: "/v1/audit/events/{id}/verify", status: 200, operation: verifyAuditEvent },
  { verb: "GET", path: "/v1/audit/export", status: 200, operation: exportAuditEvents },
  { verb: "GET", path: "/v1/audit/checkpoint", status: 200, operation: getAuditCheckpoint, textField: "checkpoint" },
  { verb: "GET", path: "/v1/audit/anchors", status: 200, operation: listAuditAnchors },
  { verb: "GET", path: "/v1/audit/anchors/status", status: 200, operation: getAuditAnchorStatus },
  { verb: "POST", path: "/v1/audit/streams", status: 201, operation: createAuditStream },
  { verb: "GET", path: "/v1/audit/streams", status: 200, operation: listAuditStreams },
  { verb: "PATCH", path: "/v1/audit/streams/{id}", status: 200, operation: updateAuditStream },
  { verb: "DELETE", path: "/v1/audit/streams/{id}", status: 204, operation: deleteAuditStream },
  { verb: "GET", path: "/v1/usage", status: 200, operation: getUsage },
  { verb: "GET", path: "/v1/usage/keys", status: 200, operation: listKeyUsage },
  { verb: "GET", path: "/v1/usage/projects", status: 200, operation: listProjectUsage },
  { verb: "GET", path: "/v1/usage/periods", status: 200, operation: listPeriods },
];

const PATTERNS = ROUTES.map((route) => ({
  route,
  pattern: new RegExp(`^${route.path.replace(/\{(\w+)\}/g, "(?<$1>[^/]+)")}$`),
}));

/** The routes at this path, whatever their verb, with their path parameters still percent-encoded. */
export function routesAt(path: string): { route: Route; parameters: Record<string, string> }[] {
  return PATTERNS.flatMap(({ route, pattern }) => {
    const match = pattern.exec(path);
    return match ? [{ route, parameters: { ...match.groups } }] : [];
  });
}

/** Whether the route takes `format`, which is the gateway's own parameter and no field of the RPC. */
export function offersCsv({ path }: Route): boolean {
  return path.startsWith("/v1/usage");
}

export function takesBody({ verb }: Route): boolean {
  return verb === "POST" || verb === "PATCH";
}

/**
 * In an update, null clears a field. A boolean would become false, so a client that sends null for its unset fields
 * would enable a disabled key. Scopes cannot be cleared.
 */
export function refusesNull({ verb }: Route, { name, scalar }: DescField): boolean {
  return verb === "PATCH" && (scalar === ScalarType.BOOL || name === "scopes");
}

/** The fields that a caller gives in the body or the query. An update's mask follows from which ones are there. */
export function inputFields({ operation, path }: Route): DescField[] {
  return operation.method.input.fields.filter(({ name }) => name !== "update_mask" && !path.includes(`{${name}}`));
}
