import { setTimeout as sleep } from "node:timers/promises";
import type { DescMessage, DescMethodUnary, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import { waitingPositions } from "../store/audit/queue.js";
import { type Operation, operation } from "./operation.js";
import type { Session } from "./session.js";

const MAX_WAIT_MS = 1000;
const POLL_EVERY_MS = 25;

async function waitForSealing({ query, projectId, seal }: Session): Promise<void> {
  const until = performance.now() + MAX_WAIT_MS;
  let { first, last } = await query((sql) => waitingPositions(sql, projectId));
  while (first !== null && first <= last && performance.now() < until) {
    seal();
    await sleep(POLL_EVERY_MS);
    ({ first } = await query((sql) => waitingPositions(sql, projectId)));
  }
}

/**
 * Defines an RPC that reads the audit log. It first waits up to a second for the project's pending events to be sealed,
 * so that the caller's latest changes have sequence numbers. The later pages of a list do not wait.
 */
export function auditRead<I extends DescMessage, O extends DescMessage>(
  method: DescMethodUnary<I, O>,
  handle: (request: MessageShape<I>, session: Session) => Promise<MessageInitShape<O>>,
): Operation<I, O> {
  return operation(method, "audit:read", "none", async (request, session) => {
    if (!("cursor" in request && request.cursor)) await waitForSealing(session);
    return handle(request, session);
  });
}
