import fc from "fast-check";
import { expect, test } from "vitest";
import { startService } from "./support/service.js";

const DEFAULTS = ["traces:write", "policies:read"];
const SCOPES = ["*", "api_keys:write", "api_keys:read", "traces:write", "a:b"];

const index = fc.nat(20);
const scopes = fc.oneof(fc.subarray(SCOPES, { minLength: 1 }), fc.subarray(SCOPES.slice(1), { minLength: 2 }));
const step = fc.oneof(
  { weight: 3, arbitrary: fc.record({ kind: fc.constant("create"), caller: index, scopes: fc.option(scopes) }) },
  { weight: 2, arbitrary: fc.record({ kind: fc.constant("update"), caller: index, target: index, scopes }) },
  fc.record({ kind: fc.constant("update"), caller: index, target: index, disabled: fc.boolean() }),
  fc.record({ kind: fc.constant("rotate"), caller: index, target: index, grace: fc.constantFrom(0, 1) }),
  fc.record({ kind: fc.constant("revoke"), caller: index, target: index }),
  {
    weight: 2,
    arbitrary: fc.record({ kind: fc.constant("verify"), target: index, scope: fc.constantFrom(...SCOPES) }),
  },
);

const holds = (key, scope) => key.scopes.includes(scope) || key.scopes.includes("*");
const mayGrant = (key, wanted) => wanted.every((scope) => DEFAULTS.includes(scope) || holds(key, scope));
const verdict = (key, scope) => (key.revoked || key.disabled || key.expired ? 401 : holds(key, scope) ? 200 : 403);

/** What the model expects of a step: the request, its status, and what changes if it succeeds. */
function plan({ kind, scopes, disabled, grace }, caller, target, keys) {
  const path = `/v1/api_keys/${target.id}`;
  const allowed = (wanted, status) => (mayGrant(caller, wanted) ? status : 403);
  if (kind === "create") {
    const effect = ({ id, key }) => keys.push({ id, key, scopes: scopes ?? DEFAULTS });
    return [["POST", "/v1/api_keys", { name: "n", scopes }], allowed(scopes ?? DEFAULTS, 201), effect];
  }
  if (kind === "revoke")
    return [["DELETE", path, undefined], target.revoked ? 404 : 204, () => Object.assign(target, { revoked: true })];
  if (kind === "rotate") {
    const effect = ({ id, key }) => {
      keys.push({ id, key, scopes: target.scopes, disabled: target.disabled });
      Object.assign(target, { rotated: true, expired: grace === 0 });
    };
    return [
      ["POST", `${path}/rotate`, { grace_period_hours: grace }],
      target.revoked || target.rotated ? 404 : allowed(target.scopes, 201),
      effect,
    ];
  }
  const change = scopes ? { scopes } : { disabled };
  const gained =
    scopes?.filter((scope) => !target.scopes.includes(scope)) ?? (target.disabled && !disabled ? target.scopes : []);
  return [["PATCH", path, change], target.revoked ? 404 : allowed(gained, 200), () => Object.assign(target, change)];
}

test("random sequences match a simple model, and give nobody a scope beyond the first keys'", async () => {
  const service = await startService();
  await service.fillPool();
  const seen = new Set();

  async function follow([firstScopes, steps]) {
    const { api_key } = await service.project();
    const keys = [];
    for (const scopes of firstScopes)
      keys.push(await service.mint({ scopes: [...new Set(["api_keys:write", ...scopes])] }, api_key));
    const ceiling = { scopes: keys.flatMap((key) => key.scopes) };

    for (const step of steps) {
      const [caller, target] = [step.caller, step.target].map((n = 0) => keys[n % keys.length]);
      if (step.kind === "verify") {
        expect(await service.status(target.key, `?scope=${step.scope}`)).toBe(verdict(target, step.scope));
        continue;
      }
      const [request, status, effect] = plan(step, caller, target, keys);
      const admitted = verdict(caller, "api_keys:write");
      const response = await service.rest(...request, caller.key);
      expect(response.status, JSON.stringify({ firstScopes, steps, step })).toBe(admitted === 200 ? status : admitted);
      seen.add(`${step.kind} ${response.status}`);
      if (response.status < 300) effect(response.json);
    }
    const { api_keys } = (await service.rest("GET", "/v1/api_keys?include_revoked=1", undefined, api_key)).json;
    const stored = api_keys.reverse().slice(1);
    expect(stored.map(({ id, scopes }) => [id, scopes])).toEqual(keys.map(({ id, scopes }) => [id, scopes]));
    expect(stored.filter((key) => !mayGrant(ceiling, key.scopes))).toEqual([]);
  }

  // Every change waits out a lease, so the sequences run side by side, each in its own project.
  const sequence = fc.tuple(
    fc.array(scopes, { minLength: 3, maxLength: 3 }),
    fc.array(step, { minLength: 25, maxLength: 25 }),
  );
  await Promise.all(fc.sample(sequence, { seed: 20261220, numRuns: 40 }).map(follow));
  for (const kind of ["create", "update", "rotate"]) expect(seen).toContain(`${kind} 403`);
  expect([...seen]).toEqual(
    expect.arrayContaining(["create 201", "create 401", "update 200", "rotate 201", "revoke 204", "revoke 404"]),
  );
});
