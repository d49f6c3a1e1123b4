import { BaseSequencer } from "vitest/node";

/** The slowest files, longest first. Vitest knows durations only from an earlier run, which a new checkout lacks. */
const SLOWEST = [
  "store/failover",
  "limits/overshoot",
  "cli/audit-verify",
  "store/import",
  "verify/renewal",
  "audit/stream-delivery",
  "server/lifecycle",
  "server/outages",
  "limits/periods",
  "limits/tenants",
  "audit/sealing",
  "wire/direct",
  "usage/usage",
  "verify/revocation",
  "store/migrations",
  "cli/commands",
  "rpc/paging",
  "rpc/project-pages",
  "cli/leaked",
  "store/embedded",
  "store/migration-locks",
  "verify/fair-cache",
  "server/balancer",
];

function rank({ moduleId }) {
  const index = SLOWEST.findIndex((name) => moduleId.endsWith(`/test/${name}.test.ts`));
  return index < 0 ? SLOWEST.length : index;
}

/** Starts the slowest files first, so that none of them is left running alone at the end. */
export class SlowestFirst extends BaseSequencer {
  async sort(files) {
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}
