// A replica of version 0.2.0 supports neither billing nor the list of refused keys. This turns its misleading responses
// into clear errors.
import { isMessage } from "@bufbuild/protobuf";
import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import { ListKeysRequestSchema, UpdateKeyRequestSchema } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { UpdateProjectRequestSchema } from "../../gen/strathon/auth/v1/project_pb.js";
import { isOldReplica } from "../client/services.js";

const REFUSED = "A replica of version 0.2.0 or older answered, which cannot do this. Nothing was changed. Upgrade it.";
const SCHEDULE_IGNORED =
  "A replica of version 0.2.0 or older answered. It saved the rest, but ignored the anchor and the time zone. Upgrade it.";
const FILTER_IGNORED =
  "A replica of version 0.2.0 or older answered, which cannot tell which keys were tried. Upgrade it.";

function changesSchedule(message: unknown): boolean {
  if (!isMessage(message, UpdateKeyRequestSchema) && !isMessage(message, UpdateProjectRequestSchema)) return false;
  return message.limits.some((limit) => limit.anchor || limit.timeZone || limit.clearAnchor || limit.clearTimeZone);
}

export const oldReplicaInterceptor: Interceptor = (next) => async (request) => {
  const response = await next(request).catch((error: unknown) => {
    const { code, rawMessage, metadata } = ConnectError.from(error);
    const isUnknown = code === Code.Unimplemented || rawMessage.startsWith("update_mask:");
    throw isUnknown && isOldReplica(metadata) ? new ConnectError(REFUSED, code, metadata) : error;
  });
  if (changesSchedule(request.message) && isOldReplica(response.header)) {
    throw new ConnectError(SCHEDULE_IGNORED, Code.FailedPrecondition, response.header);
  }
  if (
    isMessage(request.message, ListKeysRequestSchema) &&
    request.message.refusedSince &&
    isOldReplica(response.header)
  ) {
    throw new ConnectError(FILTER_IGNORED, Code.FailedPrecondition, response.header);
  }
  return response;
};
