import fc from "fast-check";
import { expect, test } from "vitest";
import { DEFAULT_PROJECT, startService } from "../support/service.js";

const DEFAULTS = ["traces:write", "policies:read"];
const SCOPES = ["*", "api_keys:write", "api_keys:read", "projects:admin", "traces:write", "a:b"];

const index = fc.nat(20);
const scopes = fc.oneof(fc.subarray(SCOPES, { minLength: 1 }), fc.subarray(SCOPES.slice(1), { minLength: 2 }));
const action = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.record({ kind: fc.constant("create"), caller: index, target: index, scopes: fc.option(scopes) }),
  },
  { weight: 2, arbitrary: fc.record({ kind: fc.constant("update"), caller: index, target: index, scopes }) },
  fc.record({ kind: fc.constant("update"), caller: index, target: index, disabled: fc.boolean() }),
  fc.record({ kind: fc.constant("rotate"), caller: index, target: index, grace: fc.constantFrom(0, 1) }),
  fc.record({ kind: fc.constant("revoke"), caller: index, target: index }),
  {
    weight: 2,
    arbitrary: fc.record({ kind: fc.constant("verify"), target: index, scope: fc.constantFrom(...SCOPES) }),
  },
);
// Which project the header names.
const step = fc.tuple(action, fc.constantFrom(undefined, "target's", "target's", "default"));

const holds = (key, scope) =>
  (key.scopes.includes(scope) || key.scopes.includes("*")) && (scope !== "projects:admin" || key.project === "default");
const mayGrant = (key, wanted) => wanted.every((scope) => DEFAULTS.includes(scope) || holds(key, scope));
const naming = (project) => (project ? { "strathon-project": project } : {});
const verdict = (key, scope) => (key.revoked || key.disabled || key.expired ? 401 : holds(key, scope) ? 200 : 403);

/** What the model expects of a step: the request, its status, and what changes if it succeeds. */
function plan({ kind, scopes, disabled, grace }, caller, target, keys, project) {
  const isGone = target.revoked || target.project !== project;
  const path = `/v1/api_keys/${target.id}`;
  const allowed = (wanted, status) => (mayGrant(caller, wanted) ? status : 403);
  if (kind === "create") {
    const effect = ({ id, key }) => keys.push({ id, key, project, scopes: scopes ?? DEFAULTS });
    return [["POST", "/v1/api_keys", { name: "n", scopes }], allowed(scopes ?? DEFAULTS, 201), effect];
  }
  if (kind === "revoke")
    return [["DELETE", path, undefined], isGone ? 404 : 204, () => Object.assign(target, { revoked: true })];
  if (kind === "rotate") {
    const effect = ({ id, key }) => {
      keys.push({ id, key, project, scopes: target.scopes, disabled: target.disabled });
      Object.assign(target, { rotated: true, expired: grace === 0 });
    };
    return [
      ["POST", `${path}/rotate`, { grace_period_hours: grace }],
      isGone || target.rotated ? 404 : allowed(target.scopes, 201),
      effect,
    ];
  }
  const change = scopes ? { scopes } : { disabled };
  const gained =
    scopes?.filter((scope) => !target.scopes.includes(scope)) ?? (target.disabled && !disabled ? target.scopes : []);
  return [["PATCH", path, change], isGone ? 404 : allowed(gained, 200), () => Object.assign(target, change)];
}

test("random sequences match a simple model, and give nobody a scope or a project beyond the first keys'", async () => {
  const service = await startService();
  await service.fillPool();
  const seen = new Set();

  async function follow([firstScopes, steps], run) {
    if (run % 2) firstScopes[0].push("projects:admin");
    const tenants = [await service.project(), await service.project()];
    const projects = ["default", "default", tenants[0].slug, tenants[1].slug];
    const keys = [];
    for (const [n, project] of projects.entries()) {
      const body = { name: "n", scopes: [...new Set(["api_keys:write", ...firstScopes[n]])] };
      keys.push({ ...(await service.rest("POST", "/v1/api_keys", body, undefined, naming(project))).json, project });
    }
    const first = structuredClone(keys);

    for (const [step, header] of steps) {
      const [caller, target] = [step.caller, step.target].map((n = 0) => keys[n % keys.length]);
      if (step.kind === "verify") {
        expect(await service.status(target.key, `?scope=${step.scope}`)).toBe(verdict(target, step.scope));
        continue;
      }
      const named = header === "target's" ? target.project : header;
      const project = named ?? caller.project;
      const [request, status, effect] = plan(step, caller, target, keys, project);
      const isElsewhere = project !== caller.project;
      const verdicts = ["api_keys:write", ...(isElsewhere ? ["projects:admin"] : [])].map((scope) =>
        verdict(caller, scope),
      );
      const response = await service.rest(...request, caller.key, naming(named));
      expect(response.status, JSON.stringify({ firstScopes, steps, step })).toBe(
        verdicts.find((each) => each !== 200) ?? status,
      );
      seen.add(`${step.kind} ${response.status}${isElsewhere ? " elsewhere" : ""}`);
      if (response.status < 300) effect(response.json);
    }

    const stored = await service.sql`
      select k.id, slug as project, scopes from strathon_auth.api_keys k join strathon_auth.projects p on p.id = project_id
      where k.id in ${service.sql(keys.map(({ id }) => id))} order by k.created_at`;
    expect([...stored]).toEqual(keys.map(({ id, project, scopes }) => ({ id, project, scopes })));
    // Worked out from the first keys alone, whatever the model says of each step.
    const hasAdmin = first.some((key) => holds(key, "projects:admin"));
    for (const { project, scopes } of stored) {
      const reach = first.filter((key) => key.project === project || (hasAdmin && key.project === "default"));
      expect(mayGrant({ project: "default", scopes: reach.flatMap((key) => key.scopes) }, scopes)).toBe(true);
    }
    const crossings = await service.sql`
      select distinct actor.project_id from strathon_auth.audit_events e join strathon_auth.api_keys actor on actor.id::text = actor_id
      where actor.id in ${service.sql(keys.map(({ id }) => id))} and actor.project_id <> e.project_id`;
    expect(crossings.filter(({ project_id }) => !hasAdmin || project_id !== DEFAULT_PROJECT)).toEqual([]);
  }

  // Every change waits out a lease, so the sequences run side by side, each with its own keys and tenants.
  const sequence = fc.tuple(
    fc.array(scopes, { minLength: 4, maxLength: 4 }),
    fc.array(step, { minLength: 25, maxLength: 25 }),
  );
  await Promise.all(fc.sample(sequence, { seed: 20261220, numRuns: 40 }).map(follow));
  for (const kind of ["create", "update", "rotate"]) expect(seen).toContain(`${kind} 403`);
  expect([...seen]).toEqual(
    expect.arrayContaining([
      "create 201",
      "create 401",
      "update 200",
      "rotate 201",
      "revoke 204",
      "revoke 404",
      "create 201 elsewhere",
      "create 403 elsewhere",
      "revoke 204 elsewhere",
      "revoke 403 elsewhere",
    ]),
  );
});
