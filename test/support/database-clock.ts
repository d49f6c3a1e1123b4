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
