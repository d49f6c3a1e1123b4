// Peak RSS under load, with the cache of the default size full.
import { keysUpTo, warm } from "../keys.js";
import { wrk } from "../load.js";
import { megabytes, printTable, whole } from "../stats.js";

/** The largest keys allowed, in the two shapes that cost most: few long texts, and many short ones. */
const largest = (metadata) => (sql) =>
  sql`
    update strathon_auth.api_keys set name = repeat('é€', 100), metadata = ${metadata(sql)},
      scopes = array(select rpad(concat('s', n, ':', id), 128, 'x') from generate_series(1, 100) n),
      allowed_ips = array(select concat('2001:db8:', n, '::', left(id::text, 4), '/128') from generate_series(1, 99) n) || '{127.0.0.1}'`;

const KINDS = [
  ["ordinary", 200_000, () => {}],
  ["largest, one metadata value", 3000, largest((sql) => sql`jsonb_build_object('a', rpad('€' || id, 4080, 'x'))`)],
  [
    "largest, 300 metadata values",
    3000,
    largest((sql) => sql`(select jsonb_object_agg(concat(left(id::text, 3), n), 'x') from generate_series(1, 300) n)`),
  ],
];

export async function memory(stage) {
  const rows = [];
  for (const [index, [name, count, enlarge]] of KINDS.entries()) {
    const database = await stage.storeKeys(`memory_${index}`, count);
    await stage.withSql(database, async (sql) => enlarge(sql));
    const service = await stage.service(database);
    const keys = keysUpTo(count);
    await warm(service, keys, index === 0 ? 1000 : 100);
    await wrk(service.origin, 10, "rest", stage.file("keys-memory", keys.join("\n")));
    await wrk(service.origin, 5, "rest", "random");
    const kept = /^strathon_auth_cache_keys (\d+)/m.exec(await (await fetch(service.metrics)).text())[1];
    rows.push([name, whole(count), whole(kept), megabytes(service.pid, "VmHWM")]);
    await stage.clear();
  }
  printTable(["Keys", "In turn", "Kept", "Peak RSS MB"], rows);
}
