// Variables as env files and container platforms leave them.
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readConfig } from "../../src/server/config.js";
import { cleanEnvironment } from "../../src/server/environment.js";
import { defer, tempDir } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { cli } from "../support/process.js";
import { startReplica } from "../support/service.js";

const read = (env) => readConfig(cleanEnvironment(env));
const rewrite = (env, write) => Object.fromEntries(Object.entries(env).map(([name, value]) => [name, write(value)]));

const SETTINGS = {
  DATABASE_URL: "postgres://app:a#b@127.0.0.1/auth",
  PGPORT: "6432",
  PGSSLMODE: "disable",
  STRATHON_MODE: "cloud",
  STRATHON_SEED_DEV_KEY: "true",
  STRATHON_AUTH_HOST: "::1",
  STRATHON_AUTH_PORT: "1",
  STRATHON_AUTH_METRICS_PORT: "2",
  STRATHON_AUTH_TLS_CERT_FILE: "/a b/c.pem",
  STRATHON_AUTH_TLS_KEY_FILE: "C:\\new\\k.pem",
  STRATHON_AUTH_DEFAULT_SCOPES: "a:b, c:d",
  STRATHON_AUTH_TRUSTED_PROXIES: "192.0.2.0/24 ::1",
  STRATHON_AUTH_POOL_SIZE: "3",
  STRATHON_AUTH_DRAIN_SECONDS: "4",
  STRATHON_AUTH_LOG_LEVEL: "warn",
};
const PLACES = [{ STRATHON_AUTH_DATA_DIR: "/srv/a #1" }, { XDG_DATA_HOME: "/srv/xdg" }, { HOME: "/srv/home" }];

test.each(['"$"', "'$'", "`$`", "$\r", '"$"\r', " '$' \r\n", '"$" # why\r'])("%j means the plain value", (form) => {
  const write = (value) => form.replace("$", value);
  for (const env of [SETTINGS, ...PLACES]) expect(read(rewrite(env, write))).toEqual(readConfig(env));
  expect(read(rewrite(SETTINGS, () => write("")))).toEqual(readConfig({}));
});

test("a byte-order mark does not hide a file's first variable, or override another source", () => {
  expect(read({ "\ufeffSTRATHON_AUTH_PORT": "1\r" }).port).toBe(1);
  expect(read({ STRATHON_AUTH_PORT: "2", "\ufeffSTRATHON_AUTH_PORT": "1" }).port).toBe(2);
});

test.each(['"$', "'$\"", '"$","$"', "\u201c$\u201d"])("%j is refused for its quotes, and not repeated", (form) => {
  for (const [name, value] of Object.entries({ ...SETTINGS, ...PLACES[0] })) {
    if (name.startsWith("PG")) continue;
    const message = new RegExp(`^${name}: has stray quotes. Write the value without them$`);
    expect(() => read({ [name]: form.replaceAll("$", value) })).toThrow(message);
  }
});

test("a password, and what other programs read, stay as they are", () => {
  const env = { PGPASSWORD: '" a "', PS1: '"$ "', REDIS_PORT: "tcp://10.0.0.1:6379", PGAPPNAME: "Chris'" };
  expect(cleanEnvironment(Object.freeze(env))).toEqual(env);
  expect(cleanEnvironment({ PGPASSWORD: "a \r" })).toEqual({ PGPASSWORD: "a " });
});

test.each(["~/auth", "$HOME/auth", "%LOCALAPPDATA%\\auth"])(
  "the data directory %s is refused as unexpanded",
  (path) => {
    expect(() => read({ STRATHON_AUTH_DATA_DIR: path })).toThrow(/^STRATHON_AUTH_DATA_DIR: .* not expanded/);
  },
);

test.each(['"/srv/auth"', "~/auth"])("a database that an earlier version made under %s is still found", (made) => {
  const before = process.cwd();
  process.chdir(tempDir());
  defer(() => process.chdir(before));
  mkdirSync(join(made, "postgres"), { recursive: true });
  expect(read({ STRATHON_AUTH_DATA_DIR: made }).dataDir).toBe(join(process.cwd(), made));
});

/** What Kubernetes sets for a Service, and Docker for a link. */
function injected(service, protocol, address) {
  const link = `${protocol}://${address.includes(":") ? `[${address}]` : address}:80`;
  const port = `PORT_80_${protocol.toUpperCase()}`;
  const variables = {
    ...{ SERVICE_HOST: address, SERVICE_PORT: "80", SERVICE_PORT_METRICS: "80", NAME: "/app/auth", PORT: link },
    ...{ [port]: link, [`${port}_PROTO`]: protocol, [`${port}_PORT`]: "80", [`${port}_ADDR`]: address },
  };
  return Object.fromEntries(Object.entries(variables).map(([name, value]) => [`${service}_${name}`, value]));
}

test("no Service or link changes a setting, whatever its name", () => {
  // Only a name with which one of our variables begins can reach that variable.
  const services = Object.keys(SETTINGS).flatMap((name) =>
    [...name.matchAll(/_/g)].map((at) => name.slice(0, at.index)),
  );
  expect(services).toContain("STRATHON_AUTH_METRICS");
  for (const service of new Set(services)) {
    for (const protocol of ["tcp", "udp", "sctp"]) {
      for (const address of ["10.96.0.7", "fd00:10:96::7"]) {
        expect(read(injected(service, protocol, address))).toEqual(readConfig({}));
      }
    }
  }
  expect(() => read({ STRATHON_AUTH_PORT: "tcp://localhost:80" })).toThrow("STRATHON_AUTH_PORT");
});

test("the commands run from such an environment, and name the quotes that they cannot remove", async () => {
  const { url } = await createDatabase();
  const { host, password, pathname } = new URL(url);
  const asFile = (env) => rewrite(env, (value) => `"${value}"\r`);
  const env = {
    ...injected("STRATHON_AUTH", "tcp", "127.0.0.1"),
    ...injected("STRATHON_AUTH_METRICS", "tcp", "127.0.0.1"),
    ...asFile({ DATABASE_URL: `postgres://${host}`, PGUSER: "postgres", PGDATABASE: pathname.slice(1), PGAPPNAME: "" }),
    PGPASSWORD: `${password}\r`,
  };
  const { stdout, stderr } = await cli(["bootstrap"], env);
  expect(stderr).toBe(`Using DATABASE_URL, ${host}${pathname}. It is new, and holds no earlier keys.\n`);

  const service = await startReplica(undefined, { ...env, ...asFile({ STRATHON_AUTH_PORT: "0" }) });
  const remote = asFile({ STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: stdout.trim() });
  const [listed, ...refused] = await Promise.all([
    cli(["keys", "list"], remote),
    cli(["keys", "list"], { ...remote, STRATHON_API_KEY: `"${stdout}` }),
    cli(["keys", "list"], { ...remote, STRATHON_ENDPOINT: `"${service.origin}` }),
    cli(["migrate"], { ...env, PGPASSWORD: `"${password}"` }),
  ]);
  expect(listed).toMatchObject({ code: 0, stdout: expect.stringContaining("bootstrap") });
  expect(refused.map((result) => result.stderr)).toEqual(
    [/STRATHON_API_KEY: has stray quotes/, /STRATHON_ENDPOINT: has stray quotes/, /quotes in PGPASSWORD/].map(
      (pattern) => expect.stringMatching(pattern),
    ),
  );
  expect(refused[2].stderr).not.toContain(password);
});
