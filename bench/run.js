// npm run bench [-- --parts busy,fleet --rounds 3 --seconds 3 --patience <minutes> --only <pattern of contenders>]
// Needs Linux, git, wrk and h2load. Prints Markdown.
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { minting, sealing } from "./parts/audit.js";
import { backup } from "./parts/backup.js";
import { billing } from "./parts/billing.js";
import { busy } from "./parts/busy.js";
import { fleet, misses, postgresCpu } from "./parts/fleet.js";
import { history } from "./parts/history.js";
import { languages, steadyFleet } from "./parts/languages.js";
import { accuracy, limitedFleet, limits } from "./parts/limits.js";
import { memory } from "./parts/memory.js";
import { search } from "./parts/search.js";
import { tenants, tenantsPostgresCpu } from "./parts/tenants.js";
import { timing } from "./parts/timing.js";
import { createRace } from "./race.js";
import { openStage } from "./stage.js";

const PARTS = {
  busy,
  fleet,
  misses,
  postgresCpu,
  limits,
  limitedFleet,
  accuracy,
  tenants,
  tenantsPostgresCpu,
  billing,
  languages,
  steadyFleet,
  memory,
  timing,
  history,
  search,
  sealing,
  minting,
  backup,
};
const text = (value) => ({ type: "string", default: value });
const { values: flags } = parseArgs({
  options: {
    parts: text(Object.keys(PARTS).join()),
    rounds: text("3"),
    seconds: text("3"),
    patience: text("15"),
    only: text("."),
  },
});
const unknown = flags.parts.split(",").find((name) => !Object.hasOwn(PARTS, name));
if (unknown !== undefined) throw new Error(`--parts: "${unknown}" is not one of ${Object.keys(PARTS).join(", ")}`);

const stage = await openStage();
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stage.close().then(() => process.exit(1)));
try {
  const [{ server_version }] = await stage.withSql("postgres", (sql) => sql`show server_version`);
  console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.version}, Postgres ${server_version}`);
  const tools = createRace(stage, flags);
  for (const name of flags.parts.split(",")) {
    console.log(`\n## ${name}`);
    await PARTS[name](stage, tools);
    await stage.clear();
  }
} finally {
  await stage.close();
}
