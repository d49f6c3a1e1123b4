// Connect rejects a request that it cannot decode before any handler runs. It calls some of these internal errors,
// and quotes the input in others. This puts authentication first, blames the input, and keeps keys out of errors.
import { Code, ConnectError } from "@connectrpc/connect";
import {
  createAsyncIterable,
  readAllBytes,
  type UniversalHandler,
  type UniversalServerRequest,
  type UniversalServerResponse,
} from "@connectrpc/connect/protocol";
import { errorFromJsonBytes } from "@connectrpc/connect/protocol-connect";
import { findTrailerError } from "@connectrpc/connect/protocol-grpc";
import { trailerParse } from "@connectrpc/connect/protocol-grpc-web";
import { invalid } from "../keys/failure.js";
import { toConnectError } from "../keys/failure-responses.js";
import { redact } from "../keys/token.js";
import type { Backend } from "../rpc/backend.js";
import { toFailure } from "../rpc/errors.js";
import { OPERATIONS } from "../rpc/operation-list.js";
import { FRAME_HEADER, MAX_BATCH_BODY_BYTES } from "./body.js";
import { type Encoded, undecodableField } from "./fields.js";
import type { Exchange } from "./router.js";

const UNDECODABLE = invalid("request", "cannot be decoded");

async function errorIn({ status, trailer, body }: UniversalServerResponse): Promise<ConnectError> {
  const fallback = toConnectError(UNDECODABLE);
  const bytes = await readAllBytes(body ?? createAsyncIterable([]), 4 * MAX_BATCH_BODY_BYTES);
  if (status !== 200) return errorFromJsonBytes(bytes, undefined, fallback);
  return findTrailerError(trailer ?? trailerParse(bytes.subarray(FRAME_HEADER))) ?? fallback;
}

function blameInput({ code, rawMessage }: ConnectError, message: Encoded | undefined): ConnectError {
  const field = message && undecodableField(message);
  const text = redact(field ? `${field.name}: ${rawMessage}` : rawMessage);
  return new ConnectError(text.slice(0, 300).toWellFormed(), code === Code.Internal ? Code.InvalidArgument : code);
}

export async function answerUndecodable(
  backend: Backend,
  { call, message }: Exchange,
  handler: UniversalHandler,
  request: UniversalServerRequest,
  rejection: UniversalServerResponse,
): Promise<UniversalServerResponse> {
  const original = await errorIn(rejection);
  const operation = OPERATIONS.find(({ method }) => method === handler.method);
  const refusal = await operation?.run(backend, call, () => Promise.reject(UNDECODABLE)).catch(toFailure);
  const isRefused = refusal instanceof Error && refusal !== UNDECODABLE;
  const error = isRefused ? toConnectError(refusal) : blameInput(original, message);
  // A body that throws makes Connect write the error in the caller's own protocol.
  const body = { [Symbol.asyncIterator]: () => ({ next: () => Promise.reject(error) }) };
  return handler({
    ...request,
    body,
    header: new Headers({ "content-type": request.header.get("content-type") ?? "" }),
  });
}
