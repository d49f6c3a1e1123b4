// What the suite of scenarios cannot see of the Python and Go packages, and the Collector as a whole.
import { createServer } from "node:http";
import { expect, test } from "vitest";
import { writeCertificate } from "../support/certificate.js";
import { tempDir } from "../support/cleanup.js";
import { eventually, freePort, listening, must, ROOT, start } from "../support/process.js";
import { DEV_KEY, http, reservedPort, startReplica, startService } from "../support/service.js";
import { accepting, buildGo, PATH, startCollector } from "./tools.js";

const python = (code, env) => must("python", ["-c", code], { env: { PATH, ...env } });

test("go test -race, with its usage adding up", async () => {
  const service = await startService();
  const [plain, limited] = [await service.mint(), await service.mint({ limits: [{ amount: 300, per: "total" }] })];
  // These two are in another project, so they stay out of the usage below.
  const { api_key: other } = await service.project();
  const limits = [{ amount: 100, per: "total" }];
  const env = {
    STRATHON_ENDPOINT: service.origin,
    PLAIN_KEY: plain.key,
    LIMITED_KEY: limited.key,
    CHARGED_KEY: (await service.mint({ limits }, other)).key,
    FENCED_KEY: (await service.mint({ limits, allowed_ips: ["192.0.2.1"] }, other)).key,
  };
  await must("go", ["test", "-race", "-count=1", "."], { cwd: `${ROOT}clients/go`, env });
  await eventually(async () => {
    const { data } = (await service.rest("GET", "/v1/usage/keys")).json;
    expect(data.map(({ accepted, limited }) => `${accepted} ${limited}`).sort()).toEqual(["1000 0", "300 700"]);
  });
});

test("the Python package comes from a wheel, has types, and lives beside Strathon's SDK and OpenTelemetry", async () => {
  const service = await startService();
  const { key } = await service.mint({ expires_at: "2999-01-01T00:00:00.25Z", metadata: { a: "b" } });
  const code = `
import pathlib, strathon, strathon_auth, opentelemetry.exporter.otlp.proto.grpc.trace_exporter
folder = pathlib.Path(strathon_auth.__file__).parent
verifier = strathon_auth.Verifier(max_cache_entries=3)
for n in range(10): identity = verifier.verify("Bearer ${key}", client_ip=f"[::{n}]:80")
print(folder.parent.name, (folder / "py.typed").exists(), identity.expires_at, dict(identity.metadata), len(verifier._own_leases()._cache) <= 6)`;
  expect(await python(code, { STRATHON_ENDPOINT: service.origin })).toBe(
    "site-packages True 2999-01-01 00:00:00.250000+00:00 {'a': 'b'} True\n",
  );
});

test("Python and Go trust a private CA only when told to, and say why they cannot verify", async () => {
  const { certFile, keyFile } = await writeCertificate(tempDir());
  const service = await startService({ STRATHON_AUTH_TLS_CERT_FILE: certFile, STRATHON_AUTH_TLS_KEY_FILE: keyFile });
  const endpoint = `https://localhost:${service.port}`;
  const code = `
import ssl, strathon_auth
print(strathon_auth.Verifier(tls=ssl.create_default_context(cafile="${certFile}")).verify("Bearer ${DEV_KEY}").project_slug)
try: strathon_auth.Verifier(on_error=lambda failure: print(failure.__cause__)).verify("Bearer ${DEV_KEY}")
except strathon_auth.Failure as failure: print(failure.status)`;
  expect(await python(code, { STRATHON_ENDPOINT: endpoint })).toMatch(
    /^default\n.*CERTIFICATE_VERIFY_FAILED.*\n503\n$/,
  );

  for (const [tls, status] of [
    ["", 503],
    [`tls: { ca_file: ${certFile} }`, 200],
  ]) {
    const ports = { 8080: await freePort(), 8081: await freePort() };
    const collector = await startCollector(endpoint, ports, tls);
    await accepting(ports[8080], collector);
    const sent = { key: DEV_KEY, body: {}, headers: { "content-type": "application/json" } };
    expect((await http(`http://127.0.0.1:${ports[8080]}`, "POST", "/v1/traces", sent)).status).toBe(status);
    if (status === 503) await collector.says(/cannot verify keys.*certificate/);
  }
});

test("the Collector refuses OTLP/HTTP with a Status in the request's encoding", async () => {
  const ports = { 8080: await freePort(), 8081: await freePort() };
  await accepting(ports[8080], await startCollector(`http://127.0.0.1:${await freePort()}`, ports));
  const send = (type) =>
    fetch(`http://127.0.0.1:${ports[8080]}/v1/traces`, { method: "POST", headers: { "content-type": type } });
  const message = "Missing or malformed Authorization header";
  expect(await (await send("application/json")).json()).toEqual({ code: 16, message });
  const binary = await send("application/x-protobuf");
  expect([binary.status, binary.headers.get("content-type"), await binary.text()]).toEqual([
    401,
    "application/x-protobuf",
    String.fromCharCode(0x08, 16, 0x12, message.length) + message,
  ]);
});

test("exporters send through the Collector over both transports, and lose no span across an outage", async () => {
  const service = await startService(await reservedPort());
  const project = await service.project();
  const stamped = [];
  const backend = createServer(async (request, response) => {
    const { resourceSpans } = JSON.parse(Buffer.concat(await request.toArray()));
    for (const { name, attributes } of resourceSpans[0].scopeSpans[0].spans) {
      stamped.push([name, ...attributes.map(({ key, value }) => `${key}=${value.stringValue}`)].join(" "));
    }
    response.end();
  });
  const ports = { 8080: await freePort(), 8081: await freePort(), 3000: new URL(await listening(backend)).port };
  const collector = await startCollector(service.origin, ports);
  const exporter = await buildGo("exporter");
  for (const port of [8080, 8081]) await accepting(ports[port], collector);
  const send = (when) =>
    Object.entries({ http: ports[8080], grpc: ports[8081] }).map(
      ([protocol, port]) =>
        start(exporter, [protocol, `127.0.0.1:${port}`, project.api_key, `${protocol}-${when}`]).exited,
    );

  await Promise.all(send("before"));
  await service.stop();
  await new Promise((leaseOver) => setTimeout(leaseOver, 500));
  const during = send("during");
  await collector.says(/cannot verify keys/);
  await startReplica(service.url, { STRATHON_AUTH_PORT: String(service.port) });
  await Promise.all(during);
  expect(stamped.sort()).toEqual(
    ["grpc-before", "grpc-during", "http-before", "http-during"].map(
      (name) => `${name} strathon.project_id=${project.id} strathon.project_slug=${project.slug}`,
    ),
  );
});
