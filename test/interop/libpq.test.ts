// A database URL and the PG* variables give the service what they give psql, but for the rows that say otherwise.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { createAuthority } from "../support/certificate.js";
import { startCluster } from "../support/cluster.js";
import { connectAsService, connectTo } from "../support/database.js";
import { cli, must, run } from "../support/process.js";
import { openDir } from "./tools.js";

const PSQL = "/usr/lib/postgresql/15/bin/psql";
const SESSION = `
  select concat_ws(' ', case when ssl then 'tls' else 'clear' end, client_dn, nullif(current_user, 'postgres'),
    nullif(current_database(), 'postgres'), nullif(version, 'TLSv1.3'), current_setting('my.setting', true)) as session
  from pg_stat_ssl where pid = pg_backend_pid()`;
const HBA = `
  hostssl all certified all cert
  hostssl all guarded all scram-sha-256
  host all certified,guarded all reject
  host all all all scram-sha-256`;

const names = {};

beforeAll(async () => {
  const [ours, theirs] = [await createAuthority(), await createAuthority()];
  const { settings, files } = await ours.forPostgres();
  const [secure, plain] = [
    await startCluster({ settings, files: { ...files, "pg_hba.conf": HBA } }),
    await startCluster(),
  ];
  const client = await ours.issue("certified");
  const { password } = new URL(secure.url);
  const directory = openDir();
  const written = {
    "ca.pem": ours.cert,
    "ca.key": ours.key,
    "other.pem": theirs.cert,
    "openssl@3/a+b.pem": ours.cert,
    "client.crt": client.cert,
    "client.key": client.key,
    "trusting/.postgresql/root.crt": ours.cert,
    "trusting/.postgresql/postgresql.crt": client.cert,
    "trusting/.postgresql/postgresql.key": client.key,
    "doubting/.postgresql/root.crt": theirs.cert,
    pgpass: `localhost:${secure.port}:*:postgres:${password}\n`,
    "index.txt": "",
    "ca.cnf": "[ca]\ndefault_ca = c\n[c]\ndatabase = index.txt\ndefault_md = sha256\ndefault_crl_days = 1\n",
  };
  for (const [name, text] of Object.entries(written)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), text, { mode: 0o600 });
  }
  const openssl = (line) => must("openssl", line.split(" "), { cwd: directory });
  const asAuthority = "ca -config ca.cnf -cert ca.pem -keyfile ca.key";
  await openssl(`${asAuthority} -gencrl -out empty.crl`);
  await openssl(`${asAuthority} -revoke ${secure.data}/server.crt`);
  await openssl(`${asAuthority} -gencrl -out revoked.crl`);
  await openssl("pkey -in client.key -aes256 -passout pass:sesame -out locked.key");

  await connectTo(secure.url).unsafe(`create role certified login; create role guarded login password 'p@ss/#?+ %'`);
  await connectTo(secure.url)`create database "a b"`;
  Object.assign(names, {
    TLS: `postgres://postgres:${password}@localhost:${secure.port}/postgres`,
    IP: secure.url,
    PLAIN: plain.url,
    CERTIFIED: `postgres://certified@localhost:${secure.port}/postgres`,
    PORT: secure.port,
    PASSWORD: password,
    DIR: directory,
  });
});

const fill = (text) => text.replace(/\$([A-Z]+)/g, (_, name) => names[name]);

async function outcomes(url, variables) {
  const pairs = `HOME=$DIR ${variables}`.trim().split(" ");
  const env = Object.fromEntries(pairs.map((pair) => fill(pair).split(/=(.*)/, 2)));
  const psql = await run(PSQL, ["-XAtw", "-c", SESSION, fill(url)], { env });
  const ours = await connectAsService(fill(url), env).then(
    async (sql) => (await sql.unsafe(SESSION).finally(() => sql.end()))[0].session,
    ({ message }) => `refused: ${message}`,
  );
  expect(ours).not.toContain(names.PASSWORD);
  return { psql: psql.code === 0 ? psql.stdout.trim() : "refused", ours };
}

const expected = (outcome) => (outcome instanceof RegExp ? expect.stringMatching(outcome) : outcome);
const UNTRUSTED = /^refused.*(self.signed|unable to (get|verify))/;
const CLIENT = "sslcert=$DIR/client.crt&sslkey=$DIR/client.key";
const CERTIFIED = "tls /CN=certified certified";

/** The URL, the variables, and the session that both get. A pattern is for our error, where both are refused. */
test.each([
  ["$TLS", "", "tls"],
  ["$PLAIN", "", "clear"],
  ["$TLS?sslmode=disable", "", "clear"],
  ["$TLS?sslmode=require", "", "tls"],
  ["$PLAIN?sslmode=require", "", /does not support SSL/],
  ["$PLAIN", "PGSSLMODE=require", /does not support SSL/],
  ["$PLAIN", "PGREQUIRESSL=1", /does not support SSL/],
  ["$PLAIN?requiressl=1", "", /does not support SSL/],
  ["$PLAIN?ssl=true", "", /does not support SSL/],
  ["$TLS?sslmode=require", "PGSSLMODE=disable", "tls"],
  ["$TLS?sslmode=disable&sslmode=require", "", "tls"],
  ["$PLAIN?sslmode=require&ssl=false", "", /does not support SSL/],
  ["$PLAIN?ssl=false", "PGSSLMODE=require", /does not support SSL/],
  ["$TLS?ssl=true&sslmode=require", "", "tls"],
  ["postgres://postgres:$PASSWORD@localhost:$PORT?sslmode=require&application_name=a@localhost", "", "tls"],
  ["$TLS?sslmode=verify_full", "", /sslmode is "verify_full"/],
  ["$TLS?sslmode=", "", /sslmode is empty/],
  ["$TLS?sslmod=require", "", /sslmod/],
  ["$TLS", "PGSSLMODE=Require", /PGSSLMODE/],
  ["$TLS?sslrootcert=", "", "tls"],
  ["$TLS?sslmode=verify-ca", "", UNTRUSTED],
  ["$TLS?sslmode=verify-full&sslrootcert=", "", UNTRUSTED],
  [`$CERTIFIED?sslmode=verify-ca&${CLIENT}`, "", UNTRUSTED],
  ["$TLS?sslmode=verify-full&sslrootcert=$DIR/ca.pem", "", "tls"],
  ["$TLS?sslmode=verify-full&sslrootcert=$DIR/openssl@3/a+b.pem", "", "tls"],
  ["$TLS?sslmode=verify-full&sslrootcert=$DIR/other.pem", "", UNTRUSTED],
  ["$TLS?sslmode=verify-full&sslrootcert=$DIR/none.pem", "", /sslrootcert names/],
  ["$TLS?sslmode=verify-full&sslrootcert=$DIR/pgpass", "", /^refused/],
  ["$TLS?sslmode=require&sslrootcert=$DIR/other.pem", "", UNTRUSTED],
  ["$IP?sslmode=verify-ca&sslrootcert=$DIR/ca.pem", "", "tls"],
  ["$IP?sslmode=verify-full&sslrootcert=$DIR/ca.pem", "", /does not match/],
  ["$IP?sslmode=verify-full&sslrootcert=$DIR/ca.pem&host=localhost&hostaddr=127.0.0.1", "", "tls"],
  ["$IP?sslmode=verify-full&sslrootcert=$DIR/ca.pem&host=db.invalid&hostaddr=127.0.0.1", "", /does not match/],
  ["$TLS", "PGSSLMODE=verify-full PGSSLROOTCERT=$DIR/ca.pem", "tls"],
  ["$TLS?sslmode=require", "PGSSLROOTCERT=$DIR/other.pem", UNTRUSTED],
  ["$TLS?sslmode=verify-ca", "PGSSLROOTCERT=$DIR/none.pem", /PGSSLROOTCERT/],
  ["$TLS?sslmode=verify-full", "HOME=$DIR/trusting", "tls /CN=certified"],
  ["$TLS?sslmode=require", "HOME=$DIR/doubting", UNTRUSTED],
  ["$PLAIN", "HOME=$DIR/trusting", "clear"],
  ["$TLS?sslmode=verify-ca&sslrootcert=$DIR/ca.pem&sslcrl=$DIR/empty.crl", "", "tls"],
  ["$TLS?sslmode=verify-ca&sslrootcert=$DIR/ca.pem", "PGSSLCRL=$DIR/revoked.crl", /revoked/],
  [`$CERTIFIED?${CLIENT}`, "", CERTIFIED],
  ["$CERTIFIED", "PGSSLCERT=$DIR/client.crt PGSSLKEY=$DIR/client.key", CERTIFIED],
  ["$CERTIFIED?sslcert=$DIR/client.crt&sslkey=$DIR/locked.key&sslpassword=sesame", "", CERTIFIED],
  ["$CERTIFIED?sslcert=$DIR/client.crt&sslkey=$DIR/locked.key&sslpassword=no", "", /sslkey/],
  ["$CERTIFIED?sslcert=$DIR/client.crt", "", /sslkey is needed/],
  ["$CERTIFIED", "", /valid client certificate/],
  ["$TLS", "PGSSLCERT=$DIR/none.crt", "tls"],
  ["$TLS?ssl_max_protocol_version=TLSv1.2&sslsni=0", "", "tls TLSv1.2"],
  ["$TLS?channel_binding=require", "", "tls"],
  ["$PLAIN?channel_binding=require", "", /channel_binding/],
  ["$TLS?gssencmode=require", "", /gssencmode/],
  ["$TLS", "PGSERVICE=none", /PGSERVICE/],
  ["$TLS?keepalives=1&keepalives_idle=30&keepalives_count=3&tcp_user_timeout=9&connect_timeout=9", "", "tls"],
  ["$TLS?gssencmode=disable&client_encoding=latin1&fallback_application_name=x", "PGTARGETSESSIONATTRS=any", "tls"],
  ["$TLS?target_session_attrs=standby", "", /not a standby/],
  ["$TLS?options=-c%20my.setting%3Da+b", "", "tls a+b"],
  ["$TLS", "PGOPTIONS=-cmy.setting=x", "tls x"],
  ["postgres://guarded:p%40ss%2F#?+%20%25@localhost:$PORT/a%20b", "", "tls guarded a b"],
  ["postgres://", "PGHOST=localhost PGPORT=$PORT PGUSER=postgres PGPASSWORD=$PASSWORD", "tls"],
  ["postgres:///a%20b?host=localhost&port=$PORT&user=postgres&dbname=postgres&passfile=$DIR/pgpass", "", "tls"],
  ["postgres://postgres:$PASSWORD@%2Fnowhere:1,localhost:$PORT", "", "tls"],
  ["postgres://postgres:$PASSWORD@localhost:70000", "", /port/],
])("%s %s", async (url, variables, outcome) => {
  const psql = outcome instanceof RegExp ? "refused" : outcome;
  expect(await outcomes(url, variables)).toEqual({ psql, ours: expected(outcome) });
});

/** The URL, the variables, what psql gets, and what the service gets. Never less TLS. */
test.each([
  ["$TLS?sslmode=allow", "", "clear", "tls"],
  ["$TLS?sslmode=prefer", "HOME=$DIR/doubting", "clear", UNTRUSTED],
  ["$PLAIN?sslrootcert=$DIR/ca.pem", "", "clear", /does not support SSL/],
  ["$TLS?sslmode=require&sslrootcert=$DIR/none.pem", "", "tls", /sslrootcert names/],
  ["$TLS?sslmode=require", 'PGSSLROOTCERT="$DIR/other.pem', "tls", /PGSSLROOTCERT: has stray quotes/],
  ["$TLS?ssl=true", "", "tls", UNTRUSTED],
  ["$TLS?sslrootcert=system", "", "tls", UNTRUSTED],
  ["$TLS?sslaccept=strict", "", "refused", UNTRUSTED],
  ["$TLS?ssl=require", "", "refused", "tls"],
  ["$TLS?sslmode=require&sslnegotiation=direct", "", "refused", "tls"],
  ["$TLS?pgbouncer=true&schema=public&connection_limit=5&supa=base-pooler.x", "", "refused", "tls"],
  ["$TLS?my.setting=x&prepare=false&max=3", "", "refused", "tls x"],
])("unlike psql 15: %s %s", async (url, variables, psql, outcome) => {
  expect(await outcomes(url, variables)).toEqual({ psql, ours: expected(outcome) });
});

test("verify-full with no root of its own trusts those that Node does", async () => {
  const env = (url) => ({ DATABASE_URL: fill(url), HOME: names.DIR, NODE_EXTRA_CA_CERTS: fill("$DIR/ca.pem") });
  expect((await cli(["migrate"], env("$TLS?sslmode=verify-full"))).code).toBe(0);
  expect((await cli(["migrate"], env("$IP?sslmode=verify-ca"))).stderr).toContain("does not match");
});
