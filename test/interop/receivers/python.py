"""Three apps for uvicorn and gunicorn. Run as a program, it serves gRPC on the port that it is given."""

import contextlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import grpc
from fastapi import Depends, FastAPI, Request, Response, WebSocket
from strathon_auth import Failure, Identity, Verifier, asgi, wsgi
from strathon_auth import grpc as strathon_grpc
from strathon_auth.fastapi import require_key
from strathon_auth.testing import FakeVerifier, fake_identity

if os.environ.get("FAKE_VERIFIER") == "1":
    known = fake_identity(key_id="test-key", project_slug="acme", scopes=["traces:write"])
    verifier = FakeVerifier({"stra_test_key_0001": known})
else:
    verifier = Verifier()
first = {"scopes": ["traces:write"], "trusted_proxies": ["127.0.0.1"]}
second = first | {"scopes": ["metrics:write"]}


def shown(identity):
    if identity is None:
        return {"x-caller": "nobody"}
    plan = identity.project_metadata.get("plan", "")
    return {"x-caller": f"{identity.project_slug} {identity.key_id} {plan}".strip()}


second_dependency = require_key(verifier, cost=lambda request: int(request.headers.get("x-second-cost", 1)), **second)

asgi_app = FastAPI()
asgi_app.add_middleware(
    asgi.RequireKey,
    verifier=verifier,
    cost=lambda scope: int(dict(scope["headers"]).get(b"x-cost", 1)),
    skip=lambda scope: scope["path"] == "/health",
    **first,
)


@asgi_app.get("/health")
@asgi_app.post("/v1/traces")
@asgi_app.post("/v1/metrics", dependencies=[Depends(second_dependency)])
async def through_middleware(request: Request):
    return Response(headers=shown(asgi.identity_or_none(request)))


@asgi_app.websocket("/")
async def socket(websocket: WebSocket):
    await websocket.accept(headers=[(b"x-caller", shown(asgi.identity_of(websocket))["x-caller"].encode())])
    await websocket.close()


dependency = require_key(
    verifier,
    cost=lambda request: int(request.headers.get("x-cost", 1)),
    skip=lambda request: request.scope["path"] == "/health",
    **first,
)
fastapi_app = FastAPI(dependencies=[Depends(dependency)])


@fastapi_app.get("/health")
@fastapi_app.post("/v1/traces")
@fastapi_app.post("/v1/metrics", dependencies=[Depends(second_dependency)])
async def through_dependency(identity: Annotated[Identity | None, Depends(dependency)], response: Response):
    response.headers.update(shown(identity))


def plain(environ, start_response):
    environ["wsgi.input"].read()
    start_response("200 OK", list(shown(wsgi.identity_or_none(environ)).items()))
    return []


metrics = wsgi.RequireKey(plain, verifier, cost=lambda environ: int(environ.get("HTTP_X_SECOND_COST", 1)), **second)
wsgi_app = wsgi.RequireKey(
    lambda environ, start: (metrics if environ["PATH_INFO"] == "/v1/metrics" else plain)(environ, start),
    verifier,
    cost=lambda environ: int(environ.get("HTTP_X_COST", 1)),
    skip=lambda environ: environ["PATH_INFO"] == "/health",
    **first,
)

# So that a server which forks after loading this has threads and a connection to leave behind.
with contextlib.suppress(Failure):
    verifier.verify("Bearer stra_before_the_fork")

TRACES = "/opentelemetry.proto.collector.trace.v1.TraceService/Export"
METRICS = "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export"
HEALTH = "/grpc.health.v1.Health/Check"


def answer(_request, context):
    context.send_initial_metadata(shown(strathon_grpc.identity_or_none(context)).items())
    return b""


def cost_in(name):
    return lambda context: int(dict(context.invocation_metadata()).get(name, 1))


if __name__ == "__main__":
    interceptors = [
        strathon_grpc.RequireKey(verifier, cost=cost_in("x-cost"), skip=lambda method: method == HEALTH, **first),
        strathon_grpc.RequireKey(
            verifier, cost=cost_in("x-second-cost"), skip=lambda method: method != METRICS, **second
        ),
    ]
    services = [
        grpc.method_handlers_generic_handler(service, {method: grpc.unary_unary_rpc_method_handler(answer)})
        for _, service, method in (name.split("/") for name in (TRACES, METRICS, HEALTH))
    ]
    server = grpc.server(ThreadPoolExecutor(8), services, interceptors)
    server.add_insecure_port(f"127.0.0.1:{sys.argv[1]}")
    server.start()
    server.wait_for_termination()
