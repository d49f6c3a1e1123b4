// The service must behave the same whatever locale and default isolation its database has.
import { expect, test } from "vitest";
import { openPools } from "../../src/store/connection/pools.js";
import { readPrimaryTarget } from "../../src/store/connection/target.js";
import { matchesSearch } from "../../src/store/search.js";
import { defer } from "../support/cleanup.js";
import { blocked, connectAsService, createDatabase, holdTransaction } from "../support/database.js";
import { eventually } from "../support/process.js";
import { DEV_KEY_ID, startReplica } from "../support/service.js";

const NAMES = ["İstanbul", "Işık", "DİYARBAKIR", "i\u0307zmir", "Straße", "GROẞ", "Maßstab", "Masse", "οδος", "ΟΣΟ"];
const SEARCHES = [
  ...["istanbul", "İSTANBUL", "ISTANBUL", "İstanbul".toLowerCase()].map((search) => [search, "İstanbul"]),
  ...["ışık", "IŞIK", "işik"].map((search) => [search, "Işık"]),
  ["diyarbakır", "DİYARBAKIR"],
  ["İZMİR", "i\u0307zmir"],
  ...["STRASSE", "STRAẞE", "stras"].map((search) => [search, "Straße"]),
  ["groß", "GROẞ"],
  ["MASSSTAB", "Maßstab"],
  ["maße", "Masse"],
  ["ΟΔΟΣ", "οδος"],
  ["ος", "οδος", "ΟΣΟ"],
  ["strase"],
  ["isik"],
];

test.each([
  ["C", "locale 'C'"],
  ["Turkish", "locale 'C' locale_provider icu icu_locale 'tr-TR'"],
])("search ignores case in a database whose locale is %s", async (_, locale) => {
  const sql = await connectAsService((await createDatabase(`template template0 encoding 'UTF8' ${locale}`)).url);
  await sql`create table named as select '' as id, json_array_elements_text(${JSON.stringify(NAMES)}::text::json) as name`;
  for (const [search, ...found] of SEARCHES) {
    const rows = await sql`select name from named where ${matchesSearch(sql, ["name"], search)}`;
    expect(
      rows.map(({ name }) => name),
      search,
    ).toEqual(found);
  }
});

async function createSerializableDatabase() {
  const database = await createDatabase();
  const name = new URL(database.url).pathname.slice(1);
  await database.sql.unsafe(
    `alter role current_user in database ${name} set default_transaction_isolation = serializable`,
  );
  return database;
}

test("every pool overrides a role's default of serializable", async () => {
  const { url } = await createSerializableDatabase();
  const observer = { disconnected() {}, reconnected() {} };
  const { close, ...pools } = await openPools(readPrimaryTarget("DATABASE_URL", url, {}), 1, observer);
  defer(close);
  for (const [name, sql] of Object.entries({ ...pools, command: await connectAsService(url) })) {
    const [{ level }] = await sql`select current_setting('transaction_isolation') as level`;
    expect(level, name).toBe("read committed");
  }
});

test("a running service writes usage without a warning under that default, and finds Turkish names", async () => {
  const { url, sql } = await createSerializableDatabase();
  const service = await startReplica(url);
  // Stands for another replica, which writes the same row first.
  const commit = await holdTransaction(
    sql,
    (held) => held`
    insert into strathon_auth.api_key_usage (key_id, last_used_at) values (${DEV_KEY_ID}, 'epoch')`,
  );
  await service.mint({ name: "Işık" });
  await blocked(sql, 1, /usage_writers/);
  await commit();
  await eventually(async () =>
    expect(await sql`select from strathon_auth.api_key_usage where last_used_at > 'epoch'`).toHaveLength(1),
  );
  expect(service.stdout + service.stderr).not.toContain("could not serialize");

  await service.rest("POST", "/v1/projects", { name: "İzmir", slug: "aegean" });
  const find = async (path, search) => (await service.rest("GET", `${path}?search=${encodeURIComponent(search)}`)).text;
  expect(await find("/v1/api_keys", "ışık")).toContain("Işık");
  expect(await find("/v1/projects", "izmir")).toContain("İzmir");
});
