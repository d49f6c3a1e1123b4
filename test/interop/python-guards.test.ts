// The Python guards against the real service, under the servers and clients that are used with them.
import { beforeAll, expect, test } from "vitest";
import { freePort, must, ROOT, start } from "../support/process.js";
import { randomKey, startService } from "../support/service.js";
import { accepting, blocks, PATH } from "./tools.js";

let [service, env] = [];
const python = async (code, ...args) => JSON.parse(await must("python", ["-c", code, ...args], { env }));

async function serve(line) {
  const port = await freePort();
  const [command, ...args] = line(port);
  const program = start(command, args, { env, cwd: `${ROOT}test/interop/receivers` });
  await accepting(port, program);
  return { port, program };
}

function serveRecipe(word) {
  const recipe = blocks("docs/receivers/python.md", "python").find((text) => text.includes(word));
  return serve((port) => ["python", "-c", recipe.replace("3000", port)]);
}

beforeAll(async () => {
  service = await startService();
  env = { PATH, STRATHON_ENDPOINT: service.origin };
});

const OPEN_SOCKETS = `
import json, sys
from websockets import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect
def outcome(path, key):
    try:
        headers = {"authorization": f"Bearer {key}"}
        with connect(f"ws://127.0.0.1:{sys.argv[1]}/{path}", additional_headers=headers, open_timeout=30, proxy=None) as socket:
            return socket.recv(30)
    except InvalidStatus as error:
        return error.response.status_code
    except ConnectionClosed as error:
        return error.rcvd and error.rcvd.code
print(json.dumps([[outcome(path, key) for key in sys.argv[2:]] for path in ("middleware", "dependency")]))`;

test.each([
  ["uvicorn --port PORT", 401, 429],
  ["hypercorn -b 127.0.0.1:PORT", 401, 429],
  ["hypercorn -k trio -b 127.0.0.1:PORT", 401, 429],
  ["daphne -p PORT", 403, 4429],
])("%s accepts the refusal of a WebSocket", async (line, unknown, overLimit) => {
  const { port, program } = await serve((port) => `${line.replace("PORT", port)} python_websockets:app`.split(" "));
  const [good, spent] = [await service.mint(), await service.mint({ limits: [{ amount: 0, per: "total" }] })];
  const expected = [good.id, unknown, overLimit];
  expect(await python(OPEN_SOCKETS, `${port}`, good.key, randomKey(), spent.key)).toEqual([expected, expected]);
  expect(program.stdout + program.stderr).not.toMatch(/Traceback|ERROR/);
});

test("Python's OTLP exporter reads a 429's delay, and waits that long", async () => {
  const { port } = await serveRecipe("grpc.server");
  const { key } = await service.mint({ limits: [{ amount: 1, per: "month" }] });
  // The exporter logs its delay just before it waits, and that ends the program.
  const code = `
import logging, sys
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
class Stop(logging.Handler):
    def emit(self, record):
        print(record.args[3])
        sys.exit()
logging.getLogger("opentelemetry").addHandler(Stop())
exporter = OTLPSpanExporter("127.0.0.1:${port}", insecure=True, headers={"authorization": "Bearer ${key}"}, timeout=40 * 86400)
for _ in range(3): exporter.export([])`;
  const delay = await python(code);
  const stillToWait = Number((await service.verify(key)).headers["retry-after"]);
  expect(delay - stillToWait).toBeGreaterThanOrEqual(0);
  expect(delay - stillToWait).toBeLessThan(60);
});

test("the gRPC recipe answers health checks and reflection with no key", async () => {
  const { port } = await serveRecipe("grpc.server");
  const code = `
import grpc, json
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
channel = grpc.insecure_channel("127.0.0.1:${port}")
status = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status
print(json.dumps([status, ProtoReflectionDescriptorDatabase(channel).get_services()]))`;
  expect(await python(code)).toEqual([1, ["opentelemetry.proto.collector.trace.v1.TraceService"]]);
});

test.each(["Starlette(", "Flask("])("the recipe with %s) answers /health with no key", async (word) => {
  const { port } = await serveRecipe(word);
  expect((await fetch(`http://127.0.0.1:${port}/health`)).status).toBe(200);
});

test("a FastAPI route returns its Identity as JSON, with and without a response model", async () => {
  const settings = { metadata: { é: "🔑" }, scopes: ["a:b"], expires_at: "2999-01-01T00:00:00Z" };
  const limits = [
    { amount: 9, per: "total" },
    { amount: 9, per: "month" },
  ];
  const { id, key } = await service.mint({ ...settings, limits });
  const code = `
import json
from fastapi import Depends, FastAPI
from fastapi.testclient import TestClient
from strathon_auth import Identity, Verifier, asgi
from strathon_auth.fastapi import require_key
app, verifier = FastAPI(), Verifier(timeout=20)
app.add_middleware(asgi.RequireKey, verifier=verifier)
@app.get("/plain")
@app.get("/model", response_model=Identity)
def me(caller: Identity = Depends(require_key(verifier))): return caller
@app.get("/dear", dependencies=[Depends(require_key(verifier, cost=99))])
def dear(): pass
client = TestClient(app, headers={"authorization": "Bearer ${key}"})
assert "Identity" in client.get("/openapi.json").json()["components"]["schemas"]
print(json.dumps([client.get("/plain").json(), client.get("/model").json(), client.get("/dear").headers.get_list("ratelimit")]))`;
  const [plain, model, refusalFields] = await python(code);
  const expected = { ...settings, key_id: id, expires_at: expect.stringMatching(/^2999-01-01T00:00:00(Z|\+00:00)$/) };
  expect([plain, model]).toMatchObject([expected, expected]);
  expect(model.limits).toMatchObject([{ remaining: 6 }, { remaining: 6 }]);
  expect(refusalFields).toHaveLength(1);
});
