// What reads and folds of the usage log cost, in pages of the table that they visit.
import { randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { startOf } from "../../src/keys/usage.js";
import { createPool } from "../../src/store/connection/pool.js";
import { readTarget } from "../../src/store/connection/target.js";
import { migrate } from "../../src/store/migrate.js";
import { readLastUses } from "../../src/store/usage/last-use.js";
import { WHOLE_PROJECT } from "../../src/store/usage/log.js";
import { readSeries } from "../../src/store/usage/read.js";
import { foldUsage, writeUsage } from "../../src/store/usage/write.js";
import { busiestKeys } from "../../src/usage/busiest-keys.js";
import { defer } from "../support/cleanup.js";
import { connectAsService, createDatabase, holdTransaction, insertBulkKeys } from "../support/database.js";

const hour = startOf("hour", Date.now());
const day = startOf("day", hour);
const use = (projectId, keyId, usedAt) => ({
  projectId,
  keyId,
  usedAt,
  accepted: 1,
  forbidden: 0,
  limited: 0,
  cost: 1,
});
const idInBucket = (bucket) => randomUUID().slice(0, -2) + bucket.toString(16).padStart(2, "0");

/** A tenant of `keyCount` keys, and another whose keys are in every bucket, so that each row of the log fills a page. */
async function setUp(keyCount) {
  const { url } = await createDatabase();
  const other = await connectAsService(url);
  await migrate(other);
  const target = readTarget("DATABASE_URL", url, {});
  // One connection, so that it can be told to publish its statistics.
  const sql = createPool(target, target.hosts[0], { max: 1, prepare: true });
  defer(() => sql.end({ timeout: 0 }));
  await sql`alter table strathon_auth.usage_log alter written_at set default '2000-01-01', set (autovacuum_enabled = off)`;

  const projectId = randomUUID();
  await sql`insert into strathon_auth.projects (id, name, slug) values (${projectId}, 'Tenant', 'tenant')`;
  await insertBulkKeys(sql, keyCount, { projectId });
  const keyIds = (await sql`select id from strathon_auth.api_keys`).map(({ id }) => id);
  const neighbour = randomUUID();
  const crowd = Array.from({ length: 256 * 60 }, (_, n) => use(neighbour, idInBucket(n % 256), 0));
  let writes = 0;

  return {
    sql,
    other,
    keyIds,
    write(on = sql) {
      const entries = [...keyIds.map((id) => use(projectId, id, writes)), use(projectId, WHOLE_PROJECT, -1), ...crowd];
      writes++;
      return writeUsage(on, { writer: randomUUID(), sequence: 1, hour, entries });
    },
    async foldAll() {
      while (await foldUsage(sql));
    },
    /** Each read checks its own answer, against the number of writes that it should see. */
    reads: {
      async busiest(count = writes) {
        const query = (work) => work(sql);
        const rows = await busiestKeys({ query, report: query }, projectId, [day], 1000);
        expect(rows.map(({ accepted }) => accepted)).toEqual(keyIds.map(() => count));
      },
      async series(count = writes) {
        const rows = await readSeries(sql, { projectId, keyId: undefined }, "hour", [hour]);
        expect(rows).toMatchObject([{ accepted: count }]);
      },
      async lastUses() {
        const time = BigInt(hour + writes - 1) * 1000n;
        expect(await readLastUses(sql, [...keyIds, randomUUID()])).toEqual(new Map(keyIds.map((id) => [id, time])));
      },
    },
    async pagesVisited(work, table = "usage_log") {
      async function soFar() {
        await sql`select pg_stat_force_next_flush()`;
        const [{ pages }] = await sql`
          select (heap_blks_read + heap_blks_hit)::int as pages from pg_statio_user_tables where relname = ${table}`;
        return pages;
      }
      // Autovacuum would do this each minute, but its visits would be counted.
      await sql`analyze ${sql.identifier("strathon_auth", table)}`;
      const before = await soFar();
      await work();
      return (await soFar()) - before;
    },
  };
}

async function holdSnapshot(sql) {
  defer(
    await holdTransaction(sql, async (held) => {
      await held`set transaction isolation level repeatable read`;
      await held`select 1`;
    }),
  );
}

test("a small tenant's reads visit only the buckets of its own keys", async () => {
  const { write, reads, pagesVisited } = await setUp(3);
  for (let n = 0; n < 10; n++) await write();
  // The log has 2,560 pages, of which each bucket has 10.
  expect(await pagesVisited(reads.busiest)).toBeLessThanOrEqual(40);
  expect(await pagesVisited(reads.series)).toBeLessThanOrEqual(20);
  expect(await pagesVisited(reads.lastUses)).toBeLessThanOrEqual(50);
});

test("under an open snapshot, reads and folds do not visit the rows that were folded earlier", async () => {
  const { sql, other, write, foldAll, reads, pagesVisited } = await setUp(600);
  await holdSnapshot(other);
  for (let round = 0; round < 3; round++) {
    for (let n = 0; n < 10; n++) await write();
    await foldAll();
  }
  await write();
  const visits = async () => ({
    busiest: await pagesVisited(reads.busiest),
    series: await pagesVisited(reads.series),
    lastUses: await pagesVisited(reads.lastUses),
  });

  // The table has 31 pages for each bucket, and only one of them is still needed.
  const withFloor = await visits();
  expect(withFloor.busiest).toBeLessThanOrEqual(270);
  expect(withFloor.series).toBeLessThanOrEqual(10);
  expect(withFloor.lastUses).toBeLessThanOrEqual(270);
  expect(await pagesVisited(() => foldUsage(sql))).toBeLessThanOrEqual(60);

  await sql`update strathon_auth.usage_log_floor set first_id = 0`;
  const withoutFloor = await visits();
  expect(withoutFloor.busiest).toBeGreaterThan(6000);
  expect(withoutFloor.series).toBeGreaterThan(30);
  expect(withoutFloor.lastUses).toBeGreaterThan(6000);
});

test("under an open snapshot, a key's last use is found without visiting its earlier ones", async () => {
  const { sql, other, keyIds, pagesVisited } = await setUp(100);
  await sql`alter table strathon_auth.api_key_usage set (autovacuum_enabled = off)`;
  await holdSnapshot(other);
  for (let usedAt = 0; usedAt < 300; usedAt++) {
    const entries = keyIds.map((id) => use(id, id, usedAt)).map((entry) => ({ ...entry, accepted: 0 }));
    await writeUsage(sql, { writer: randomUUID(), sequence: 1, hour, entries });
  }
  const read = async () =>
    expect([...(await readLastUses(sql, keyIds)).values()]).toEqual(keyIds.map(() => BigInt(hour + 299) * 1000n));
  expect(await pagesVisited(read, "api_key_usage")).toBeLessThanOrEqual(300);
});

test("a write that commits after later ones were folded is still read and folded", async () => {
  const { sql, other, write, foldAll, reads } = await setUp(3);
  const commit = await holdTransaction(other, write);
  await write();
  await foldAll();
  await foldAll();
  await reads.series(1);
  await commit();

  await reads.series(2);
  await reads.busiest(2);
  await foldAll();
  expect(await sql`select from strathon_auth.usage_log`).toHaveLength(0);
  await reads.busiest(2);
  await reads.lastUses();
  expect(await sql`select first_id::int from strathon_auth.usage_log_floor`).toEqual([{ firstId: 513 }]);
});
