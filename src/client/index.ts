// `strathon-auth/client`, which is also the package `strathon-auth-client`. It loads no server or database code.
export * from "../../gen/strathon/auth/v1/api_key_pb.js";
export * from "../../gen/strathon/auth/v1/audit_pb.js";
export * from "../../gen/strathon/auth/v1/project_pb.js";
export * from "../../gen/strathon/auth/v1/usage_pb.js";
export { Failure, type FailureCode } from "../keys/failure.js";
export { type HttpAnswer, httpAnswer } from "../keys/failure-responses.js";
export { LimitExceeded, type LimitState as KeyLimitState, limitHeaders } from "../keys/limit-state.js";
export { contextValuesOf, identityKey, peerAddressKey, requireKeyInterceptor } from "./adapters/connect.js";
export { fastifyRequireKey } from "./adapters/fastify.js";
export { fetchRequireKey } from "./adapters/fetch.js";
export type { GuardOptions, SkipOption } from "./adapters/guard.js";
export { requireKey } from "./adapters/node-http.js";
export { identityOf, optionalIdentityOf } from "./adapters/request-identity.js";
export { authorizationOf } from "./credentials.js";
export type { Identity } from "./identity.js";
export { createManagementClient, type ManagementClient, type ManagementOptions, resultToJson } from "./management.js";
export type { ConnectionOptions } from "./transport.js";
export { createVerifier, type Requirements, type Verifier, type VerifierOptions } from "./verifier.js";
