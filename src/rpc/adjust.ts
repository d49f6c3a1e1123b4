// The RPCs that adjust one limit of a key or a project.
import { randomUUID } from "node:crypto";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { ProjectService } from "../../gen/strathon/auth/v1/project_pb.js";
import { type Adjustment, allowsMoreSpending, checkAdjustment, checkResult } from "../keys/adjustment.js";
import { assertMayGrant } from "../keys/escalation.js";
import { IDEMPOTENCY_KEY_REUSED, notFound } from "../keys/failure.js";
import { checkId, checkIdempotencyKey, checkText } from "../keys/input.js";
import { type Limit, perText } from "../keys/limits.js";
import { DEFAULT_PROJECT_ID } from "../keys/project.js";
import { formatOptionalTime, parseTime } from "../keys/time.js";
import { audit } from "../store/audit/events.js";
import { claimIdempotencyKey, saveAnswer } from "../store/idempotency.js";
import { addUsed, scopesOfPredecessors, setAmounts } from "../store/limits/adjust.js";
import type { Owner } from "../store/limits/meters.js";
import { type LimitUse, readLimitUses } from "../store/limits/uses.js";
import { lockProjectSettings } from "../store/projects.js";
import type { Tx } from "../store/transaction.js";
import { lockKey, NO_SUCH_KEY } from "./api-key.js";
import { toLimitUse } from "./limits.js";
import { operation } from "./operation.js";
import type { Session } from "./session.js";

/** A limit's use, in the form that is stored in the audit log and as the response to an idempotent call. */
type UseState = Omit<LimitUse, "resetsAt"> & { resets_at: string | null };

function stateOf({ resetsAt, ...use }: LimitUse): UseState {
  return { ...use, resets_at: formatOptionalTime(resetsAt) };
}

/** Runs `work` once for each Idempotency-Key. A repeat of the same request gets the first response. */
async function runIdempotently(
  tx: Tx,
  session: Session,
  request: object,
  work: () => Promise<LimitUse>,
): Promise<LimitUse> {
  const { call, projectId } = session;
  if (call.idempotencyKey === undefined) return work();
  const [id, text] = [randomUUID(), JSON.stringify(request)];
  const earlier = await claimIdempotencyKey(tx, projectId, checkIdempotencyKey(call.idempotencyKey), id, text);
  if (earlier.keyId === id) {
    const use = await work();
    await saveAnswer(tx, projectId, call.idempotencyKey, stateOf(use));
    return use;
  }
  if (earlier.request !== text) throw IDEMPOTENCY_KEY_REUSED;
  const { resets_at, ...use } = earlier.answer as UseState;
  return { ...use, resetsAt: parseTime(resets_at ?? "") ?? null };
}

async function addAmount(tx: Tx, owner: Owner, id: string, limits: Limit[], raised: Limit): Promise<LimitUse> {
  const changed = limits.map((limit) => (limit.per === raised.per ? raised : limit));
  await setAmounts(tx, owner, id, changed);
  return (await readLimitUses(tx.sql, owner, id, [raised]))[0] as LimitUse;
}

/** The caller must have locked the key or the project, so that concurrent adjustments do not overwrite each other. */
async function adjust(
  tx: Tx,
  owner: Owner,
  { id, limits, projectId }: { id: string; limits: Limit[]; projectId: string },
  adjustment: Adjustment,
): Promise<LimitUse> {
  const { per, field, change } = adjustment;
  const limit = limits.find((each) => each.per === per);
  if (!limit) throw notFound(`limit ${perText(per)}`);
  let before: LimitUse;
  let after: LimitUse;
  if (field === "add_amount") {
    after = await addAmount(tx, owner, id, limits, { per, amount: checkResult(adjustment, limit.amount + change) });
    before = { ...after, amount: limit.amount };
  } else {
    after = await addUsed(tx, owner, id, limit, change);
    before = { ...after, used: checkResult(adjustment, after.used) - change };
  }
  const event = { project_id: projectId, resource_id: id, before_state: stateOf(before), after_state: stateOf(after) };
  await audit(tx, owner === "key" ? "api_key" : "project", "adjust", [event]);
  return after;
}

export const adjustKeyLimit = operation(
  ApiKeyService.method.adjustKeyLimit,
  "api_keys:write",
  "change keys",
  (request, session) =>
    session.write(async (tx, caller) => {
      const [id, adjustment] = [checkId(request.id), checkAdjustment(request)];
      const use = await runIdempotently(tx, session, { key: id, ...adjustment }, async () => {
        const key = await lockKey(tx, session.projectId, id);
        // A rotated key shares its counters with a successor, which may have more scopes.
        if (key.deprecatedAt !== null) throw NO_SUCH_KEY;
        if (allowsMoreSpending(adjustment)) {
          // An amount applies only to this key, but a refund also benefits the rotated keys that share its counters.
          const others = adjustment.field === "add_used" ? await scopesOfPredecessors(tx, id) : [];
          assertMayGrant(caller, [...key.scopes, ...others], session.defaultScopes);
        }
        return adjust(tx, "key", key, adjustment);
      });
      return { limitUse: toLimitUse(use) };
    }),
);

export const adjustProjectLimit = operation(
  ProjectService.method.adjustProjectLimit,
  "projects:manage",
  "change project",
  (request, session) =>
    session.write(
      async (tx) => {
        const [slug, adjustment] = [checkText("slug", request.slug), checkAdjustment(request)];
        const use = await runIdempotently(tx, session, { project: slug, ...adjustment }, async () => {
          const project = await lockProjectSettings(tx, slug);
          if (!project) throw notFound("project");
          // Like every change to a project, it is audited in the default project.
          return adjust(tx, "project", { ...project, projectId: DEFAULT_PROJECT_ID }, adjustment);
        });
        return { limitUse: toLimitUse(use) };
      },
      { slug: request.slug },
    ),
);
