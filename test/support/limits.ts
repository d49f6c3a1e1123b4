import { randomUUID } from "node:crypto";
import { expect } from "vitest";
import { createVerifier } from "../../src/client/index.js";
import { defer } from "./cleanup.js";
import { eventually } from "./process.js";
import { http } from "./service.js";

export const total = (amount) => [{ amount, per: "total" }];

/** A project under these limits. `key` is its first key, and `used` reads what it has used of each. */
export async function createTenant(service, limits) {
  const body = { name: "Tenant", slug: `t-${randomUUID()}`, api_key_scopes: ["*"], limits };
  const { status, text, json } = await service.rest("POST", "/v1/projects", body);
  expect(status, text).toBe(201);
  const usedAt = async (path, key) =>
    (await service.rest("GET", path, undefined, key)).json.limits_used.map(({ used }) => used);
  return {
    ...json,
    key: json.api_key,
    used: () => usedAt(`/v1/projects/${json.slug}`),
    async periods(query = "") {
      const headers = { "strathon-project": json.id };
      const listed = await service.rest("GET", `/v1/usage/periods${query}`, undefined, undefined, headers);
      expect(listed.status, listed.text).toBe(200);
      return listed.json.data;
    },
    async mint(own) {
      const minted = await service.mint({ limits: own }, json.api_key);
      return { ...minted, used: () => usedAt(`/v1/api_keys/${minted.id}`, json.api_key) };
    },
  };
}

/** One BatchVerifyKeys call. Gives a `status`, `retryAfter` and `message` for each request. */
export async function verifyTogether({ origin }, requests) {
  const { status, json } = await http(origin, "POST", "/strathon.auth.v1.ApiKeyService/BatchVerifyKeys", {
    body: { requests },
    headers: { "content-type": "application/json" },
  });
  if (status !== 200) return requests.map(() => ({ status }));
  return json.results.map(({ refusal }) => ({
    status: refusal ? { resource_exhausted: 429 }[refusal.code] : 200,
    retryAfter: refusal?.retryAfterSeconds,
    message: refusal?.message,
  }));
}

/** The same result for a request that comes alone. */
export async function verifyAlone(replica, { key, cost = 1 }) {
  const { status, headers, json } = await replica.verify(key, `?cost=${cost}`);
  return { status, retryAfter: headers["retry-after"] && Number(headers["retry-after"]), message: json.detail };
}

/** A Node client on the replica. Its function gives "ok" or the failure's code. */
export function receiverOn({ origin }) {
  const verifier = createVerifier({ endpoint: origin, timeoutMs: 10_000 });
  defer(verifier.close);
  return (key, cost) =>
    verifier.verify(`Bearer ${key}`, { cost }).then(
      () => "ok",
      ({ code }) => code,
    );
}

/** Keeps a tenant busy until the replica holds permits of its first limit, and pauses the replica. Gives what it spent. */
export async function pauseHoldingPermits(replica, tenant) {
  let spent = 0;
  await eventually(async () => {
    replica.child.kill("SIGCONT");
    for (const size of [20, 1]) {
      const results = await verifyTogether(replica, Array(size).fill({ key: tenant.key }));
      spent += results.filter(({ status }) => status === 200).length;
    }
    replica.child.kill("SIGSTOP");
    expect((await tenant.used())[0]).toBeGreaterThan(spent);
  });
  return spent;
}
