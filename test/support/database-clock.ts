/**
 * Stops the clock that the database's limits go by, for connections made from now on. Its search path finds this
 * function before the built-in one. Returns the way to set the time.
 */
export async function stopClock({ sql, url }, time) {
  await sql.unsafe(`
    create schema test;
    create table test.clock as select '${time}'::timestamptz as moment;
    create function test.clock_timestamp() returns timestamptz language sql return (select moment from test.clock);
    alter database ${new URL(url).pathname.slice(1)} set search_path = test, pg_catalog`);
  return (moment) => sql`update test.clock set moment = ${moment}`;
}

/** The same, but the clock runs on from each time that it is set to. */
export async function shiftClock(database, time) {
  await stopClock(database, time);
  await database.sql.unsafe(`
    alter table test.clock add set_at timestamptz default pg_catalog.clock_timestamp();
    create or replace function test.clock_timestamp() returns timestamptz language sql
    return (select moment + (pg_catalog.clock_timestamp() - set_at) from test.clock)`);
  return (moment) => database.sql`update test.clock set moment = ${moment}, set_at = pg_catalog.clock_timestamp()`;
}
