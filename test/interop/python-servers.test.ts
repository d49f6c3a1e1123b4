// The Python client under each way that Python servers run: threads, forks, green threads and event loops.
import { beforeAll, expect, test } from "vitest";
import { writeCertificate } from "../support/certificate.js";
import { tempDir } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { eventually, freePort, must, ROOT, start } from "../support/process.js";
import { buildRelease, RELEASES } from "../support/release.js";
import { http, randomKey, startReplica, startService } from "../support/service.js";
import { accepting, PATH } from "./tools.js";

const cwd = `${ROOT}test/interop/python-servers`;
let [service, secure, certFile] = [];

beforeAll(async () => {
  service = await startService();
  const files = await writeCertificate(tempDir());
  certFile = files.certFile;
  const settings = { STRATHON_AUTH_TLS_CERT_FILE: certFile, STRATHON_AUTH_TLS_KEY_FILE: files.keyFile };
  secure = `https://localhost:${(await startReplica(service.url, settings)).port}`;
});

async function serve(line, env) {
  const port = await freePort();
  const [command, ...args] = line.replace("PORT", port).split(" ");
  const program = start(command, args, {
    cwd,
    env: { PATH, HOME: tempDir(), STRATHON_ENDPOINT: service.origin, ...env },
  });
  await accepting(port, program);
  return { program, send: (key) => http(`http://127.0.0.1:${port}`, "GET", "/", { key, agent: false }) };
}

function expectUses(id, count, replica = service) {
  return eventually(async () => {
    const { data } = (await replica.rest("GET", "/v1/usage/keys")).json;
    expect(data.find((row) => row.key_id === id)?.accepted).toBe(count);
  });
}

const gunicorn = (options) => `gunicorn apps:wsgi -b 127.0.0.1:PORT ${options}`;

test.each([
  ["gunicorn's threads, after a fork", gunicorn("--preload -w 2 --threads 8"), "SSL_CERT_FILE"],
  ["gevent", gunicorn("-k gevent"), "SSL_CERT_FILE"],
  ["gevent that patches after import", gunicorn("-k gevent --preload -w 2"), "SSL_CERT_FILE"],
  ["gevent that patches after a TLS context was made", gunicorn("-k gevent --preload -w 2"), "CA_FILE"],
  ["asyncio", "uvicorn apps:asgi --port PORT --loop asyncio", "SSL_CERT_FILE"],
  ["uvloop", "uvicorn apps:asgi --port PORT --loop uvloop", "SSL_CERT_FILE"],
  ["trio", "hypercorn apps:asgi -b 127.0.0.1:PORT -k trio", "SSL_CERT_FILE"],
])("under %s, keys are verified over TLS, counted once and revoked at once", async (_, line, trust) => {
  const keys = await Promise.all([1, 2, 3].map(() => service.mint()));
  const { send } = await serve(line, { STRATHON_ENDPOINT: secure, [trust]: certFile, FIRST_KEY: keys[0].key });
  const sendEach = () =>
    Promise.all(keys.map(async ({ id, key }) => expect(await send(key)).toMatchObject({ text: id, status: 200 })));
  for (const _round of [1, 2]) await Promise.all(Array.from({ length: 10 }, sendEach));
  expect((await send(randomKey())).status).toBe(401);

  await service.rest("DELETE", `/v1/api_keys/${keys[2].id}`);
  for (const { status } of await Promise.all([1, 2, 3, 4].map(() => send(keys[2].key)))) expect(status).toBe(401);
  await expectUses(keys[0].id, 25);
  await expectUses(keys[1].id, 20);
});

test("a worker that gunicorn recycles reports its usage as it exits", async () => {
  const { id, key } = await service.mint();
  const { program, send } = await serve(gunicorn("--preload --max-requests 25"));
  for (let sent = 0; sent < 110; sent++) expect((await send(key)).status).toBe(200);
  await program.stop();
  expect(program.stderr.match(/Booting worker/g)).toHaveLength(5);
  await expectUses(id, 110);
});

test.each(["never", "before import", "after use"])(
  "each side of a fork renews for itself, and no use is lost or counted twice (gevent patches: %s)",
  async (when) => {
    const { id, key } = await service.mint();
    const env = { PATH, STRATHON_ENDPOINT: service.origin, KEY: key };
    expect((await must("python", ["forks.py", when], { cwd, env })).match(/True|False/g)).toEqual(["True", "True"]);
    await expectUses(id, 50);
  },
);

test("release 0.2.0, which rejects the field `used`, still gets the usage", async () => {
  const { main } = await buildRelease(RELEASES.find(({ version }) => version === "0.2.0").commit);
  const released = await startReplica((await createDatabase()).url, {}, [], main);
  const { id, key } = await released.mint();
  await must("python", ["apps.py"], { cwd, env: { PATH, STRATHON_ENDPOINT: released.origin, FIRST_KEY: key } });
  await expectUses(id, 5, released);
});
