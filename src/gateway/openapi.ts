// The OpenAPI description, derived from the route table and the protobuf messages so that it cannot drift from them.
import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { VerifyKeyResponseSchema } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { MAX_IDEMPOTENCY_KEY } from "../keys/headers.js";
import { rowsFieldOf } from "../rpc/all-pages.js";
import { isFlattened, isNullWhenEmpty, isOmittedWhenEmpty, isRpcOnly, ownMessage, restName } from "./encode.js";
import { inputFields, offersCsv, ROUTES, type Route, refusesNull, takesBody } from "./routes.js";

type Json = Record<string, unknown>;
type Direction = "request" | "response";

const TEXT = { type: "string" };
const COST = { type: "integer", minimum: 0, maximum: Number.MAX_SAFE_INTEGER, default: 1 };
const LIMIT_HEADERS = {
  "RateLimit-Policy": { description: "For a key under limits: the amount and window of each.", schema: TEXT },
  RateLimit: { description: "For a key under limits: what remains of each, and for how long.", schema: TEXT },
};
const PROJECT_PARAMETER = {
  name: "Strathon-Project",
  in: "header",
  description: "The slug or id of the project to act in. Any but the caller's own needs projects:admin.",
  schema: TEXT,
};
const IDEMPOTENCY_PARAMETER = {
  name: "Idempotency-Key",
  in: "header",
  description: "Repeating a request with the same value creates nothing. It gets a 409 with the id of the first key.",
  schema: { ...TEXT, minLength: 1, maxLength: MAX_IDEMPOTENCY_KEY },
};
const ADJUST_IDEMPOTENCY_PARAMETER = {
  ...IDEMPOTENCY_PARAMETER,
  description: "A repeat changes nothing, and gets the first answer. Another request with the same value gets a 409.",
};
const IF_MATCH_PARAMETER = {
  name: "If-Match",
  in: "header",
  description: "The ETag from a GET. If the settings have changed since then, nothing changes and the answer is a 412.",
  schema: TEXT,
};
const FORMAT_PARAMETER = {
  name: "format",
  in: "query",
  description: "With csv, the answer is a header row and then every row, with no pages.",
  schema: { ...TEXT, enum: ["json", "csv"], default: "json" },
};
const ETAG_HEADER = {
  ETag: { description: "Changes when the settings do. A PATCH takes it as If-Match.", required: true, schema: TEXT },
};
const SCALARS: Partial<Record<ScalarType, Json>> = {
  [ScalarType.BOOL]: { type: "boolean" },
  [ScalarType.DOUBLE]: { type: "number" },
  [ScalarType.INT32]: { type: "integer" },
  [ScalarType.UINT32]: { type: "integer" },
  [ScalarType.INT64]: { type: "integer", format: "int64" },
  [ScalarType.UINT64]: { type: "integer", format: "int64" },
};
const FAILURES: Record<number, string> = {
  400: "Invalid input. The message names the field.",
  401: "The key is missing or invalid.",
  403: "The key lacks a scope, came from an address that is not allowed, or belongs to a suspended project.",
  404: "Not found, or in another project.",
  409: "The request conflicts with what is stored, such as a slug that is taken. The message says how.",
  412: "The settings have changed since the ETag in If-Match was read.",
  429: "A limit of the key or its project is spent. If waiting can help, Retry-After says how long.",
  503: "The service cannot answer now. Retry.",
};
const MAY_CONFLICT = [
  "CreateProject",
  "UpdateProject",
  "DeleteProject",
  "GetAuditCheckpoint",
  "CreateAuditStream",
  "UpdateAuditStream",
];
const FURTHER_SCOPES: Record<string, string> = {
  ListProjectUsage: " and projects:admin",
  CreateAuditStream: " and audit:read",
  UpdateAuditStream: ", and audit:read to resume",
};

function object(properties: Json, required: string[] = Object.keys(properties)): Json {
  return { type: "object", properties, required, additionalProperties: false };
}

function content(schema: Json): Json {
  return { "application/json": { schema } };
}

function fieldSchema(field: DescField, nullable: boolean, direction: Direction): Json {
  const own = ownMessage(field);
  let schema: Json = SCALARS[field.scalar ?? ScalarType.STRING] ?? TEXT;
  if (own) schema = messageSchema(own, direction);
  else if (field.message?.name === "Timestamp") schema = { ...TEXT, format: "date-time" };
  else if (field.message) schema = { type: "object" };
  if (field.fieldKind === "list") schema = { type: "array", items: schema };
  if (field.fieldKind === "map") schema = { type: "object", additionalProperties: schema };
  return nullable ? { ...schema, type: [schema.type, "null"] } : schema;
}

function mayBeNull(field: DescField, direction: Direction): boolean {
  // A request clears such a field with null, while a response leaves it out.
  if (isOmittedWhenEmpty(field)) return direction === "request";
  if (isNullWhenEmpty(field)) return true;
  if (["created_at", "occurred_at", "anchor_at", "start", "end"].includes(field.name) || ownMessage(field))
    return false;
  return field.proto.proto3Optional || field.fieldKind === "message";
}

function messageSchema(message: DescMessage, direction: Direction = "response"): Json {
  const fields = message.fields
    .flatMap((field) => (isFlattened(field) ? (field.message?.fields ?? []) : [field]))
    .filter((field) => !isRpcOnly(field));
  const properties = Object.fromEntries(
    fields.map((field) => [restName(field), fieldSchema(field, mayBeNull(field, direction), direction)]),
  );
  const required = fields.filter((field) => !isOmittedWhenEmpty(field)).map(restName);
  return { title: message.name, ...object(properties, required) };
}

function failures(...statuses: number[]): Json {
  const body = content({ $ref: "#/components/schemas/Error" });
  return Object.fromEntries(statuses.map((status) => [status, { description: FAILURES[status], content: body }]));
}

function requestBody(route: Route): Json {
  const { name: rpc } = route.operation.method;
  const fields = inputFields(route);
  const names = fields.map(({ name }) => name);
  const needed = route.verb === "PATCH" ? ["enabled"] : ["name", "slug", "key", "url"];
  const essential = names.filter((name) => needed.includes(name));
  const takesNull = (field: DescField): boolean => !essential.includes(field.name) && !refusesNull(route, field);
  const properties = Object.fromEntries(
    fields.map((field) => [field.name, fieldSchema(field, takesNull(field), "request")]),
  );
  return {
    required: rpc !== "RotateKey",
    content: content(object(properties, essential)),
  };
}

function successResponse(route: Route): Json {
  const { output } = route.operation.method;
  if (route.status === 204) return { description: "Done." };
  const bodies = route.textField ? { "text/plain": { schema: TEXT } } : content(messageSchema(output));
  if (offersCsv(route)) {
    const columns = rowsFieldOf(output).message.fields.map(restName);
    bodies["text/csv"] = { schema: { ...TEXT, description: `The columns are ${columns.join(", ")}.` } };
  }
  return { description: "Done.", headers: output.field.etag ? ETAG_HEADER : undefined, content: bodies };
}

function describeRoute(route: Route): Json {
  const { method, needs } = route.operation;
  const inPath = [...route.path.matchAll(/\{(\w+)\}/g)].map(([, name]) => ({
    name,
    in: "path",
    required: true,
    schema: TEXT,
  }));
  const inQuery = inputFields(route).map((field) => ({
    name: field.name,
    in: "query",
    schema: fieldSchema(field, false, "request"),
  }));
  const mints = method.name === "CreateKey" || method.name === "RotateKey";
  const adjusts = method.name.startsWith("Adjust");
  const conflicts = mints || adjusts || MAY_CONFLICT.includes(method.name);
  const updates = method.name === "UpdateKey" || method.name === "UpdateProject";
  const scopes = needs + (FURTHER_SCOPES[method.name] ?? "");
  return {
    operationId: method.localName,
    summary: `${method.name}. Needs ${scopes}.`,
    tags: [method.parent.name],
    parameters: [
      ...inPath,
      ...(takesBody(route) ? [] : inQuery),
      ...(offersCsv(route) ? [FORMAT_PARAMETER] : []),
      PROJECT_PARAMETER,
      ...(mints ? [IDEMPOTENCY_PARAMETER] : []),
      ...(adjusts ? [ADJUST_IDEMPOTENCY_PARAMETER] : []),
      ...(updates ? [IF_MATCH_PARAMETER] : []),
    ],
    requestBody: takesBody(route) ? requestBody(route) : undefined,
    responses: {
      [route.status]: successResponse(route),
      ...failures(400, 401, 403, 404, 503, ...(conflicts ? [409] : []), ...(updates ? [412] : [])),
    },
  };
}

function describeOpenRoute(operationId: string, summary: string, schema: Json, ...failing: number[]): Json {
  const responses = { 200: { description: summary, content: content(schema) }, ...failures(...failing) };
  return { get: { operationId, summary, security: [], responses } };
}

export function describeGateway(): Json {
  const identityHeaders = [
    "X-Strathon-Project-Id",
    "X-Strathon-Project-Slug",
    "X-Strathon-Key-Id",
    "X-Strathon-Scopes",
  ];
  const paths: Record<string, Json> = {
    "/v1/verify": {
      get: {
        operationId: "verifyKey",
        summary: "Verifies the request's own Authorization header.",
        parameters: [
          {
            name: "scope",
            in: "query",
            description: "The key must have all of these scopes.",
            schema: { type: "array", items: TEXT },
          },
          { name: "cost", in: "query", description: "What the request spends from each limit.", schema: COST },
        ],
        responses: {
          200: {
            description: "The key is valid.",
            headers: LIMIT_HEADERS,
            content: content(messageSchema(VerifyKeyResponseSchema)),
          },
          ...failures(400, 401, 403, 429, 503),
        },
      },
    },
    "/v1/forward_auth/{scopes}": {
      get: {
        operationId: "forwardAuth",
        summary: "Verification for proxies. Takes any method, and ignores all that follows {scopes}.",
        parameters: [
          { name: "scopes", in: "path", required: true, description: "Comma-separated, or - for none.", schema: TEXT },
        ],
        responses: {
          200: {
            description: "The key is valid.",
            headers: {
              ...Object.fromEntries(identityHeaders.map((name) => [name, { required: true, schema: TEXT }])),
              ...LIMIT_HEADERS,
            },
          },
          ...failures(400, 401, 403, 429, 503),
        },
      },
    },
    "/health": describeOpenRoute("health", "The process is running.", object({ status: TEXT })),
    "/ready": describeOpenRoute("ready", "Keys can be verified.", object({ status: TEXT }), 503),
    "/openapi.json": describeOpenRoute("openapi", "This description.", { type: "object" }),
  };
  for (const route of ROUTES)
    paths[route.path] = { ...paths[route.path], [route.verb.toLowerCase()]: describeRoute(route) };
  return {
    openapi: "3.1.0",
    info: { title: "strathon-auth", version: "1", license: { name: "MIT", identifier: "MIT" } },
    security: [{ apiKey: [] }],
    paths,
    components: {
      securitySchemes: { apiKey: { type: "http", scheme: "bearer", bearerFormat: "stra_..." } },
      schemas: { Error: object({ detail: TEXT }) },
    },
  };
}
