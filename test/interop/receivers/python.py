"""Three apps for uvicorn and gunicorn. Run as a program, it serves gRPC on the port that it is given."""

import contextlib
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import grpc
from fastapi import Depends, FastAPI, Request, Response, WebSocket
from strathon_auth import Failure, Identity, Verifier, asgi, wsgi
from strathon_auth import grpc as strathon_grpc
from strathon_auth.fastapi import require_key

verifier = Verifier()
options = {"scopes": ["traces:write"], "trusted_proxies": ["127.0.0.1"]}


def shown(identity):
    plan = identity.project_metadata.get("plan", "")
    return {"x-caller": f"{identity.project_slug} {identity.key_id} {plan}".strip()}


asgi_app = FastAPI()
asgi_app.add_middleware(
    asgi.RequireKey, verifier=verifier, cost=lambda scope: int(dict(scope["headers"]).get(b"x-cost", 1)), **options
)


@asgi_app.post("/v1/traces")
async def through_middleware(request: Request):
    return Response(headers=shown(asgi.identity_of(request)))


@asgi_app.websocket("/")
async def socket(websocket: WebSocket):
    await websocket.accept(headers=[(b"x-caller", shown(asgi.identity_of(websocket))["x-caller"].encode())])
    await websocket.close()


fastapi_app = FastAPI()
dependency = require_key(verifier, cost=lambda request: int(request.headers.get("x-cost", 1)), **options)


@fastapi_app.post("/v1/traces")
async def through_dependency(identity: Annotated[Identity, Depends(dependency)], response: Response):
    response.headers.update(shown(identity))


def plain(environ, start_response):
    environ["wsgi.input"].read()
    start_response("200 OK", list(shown(wsgi.identity_of(environ)).items()))
    return []


wsgi_app = wsgi.RequireKey(plain, verifier, cost=lambda environ: int(environ.get("HTTP_X_COST", 1)), **options)

# So that a server which forks after loading this has threads and a connection to leave behind.
with contextlib.suppress(Failure):
    verifier.verify("Bearer stra_before_the_fork")


def export(_request, context):
    context.send_initial_metadata(shown(strathon_grpc.identity_of(context)).items())
    return b""


if __name__ == "__main__":
    interceptor = strathon_grpc.RequireKey(
        verifier, cost=lambda context: int(dict(context.invocation_metadata()).get("x-cost", 1)), **options
    )
    methods = {"Export": grpc.unary_unary_rpc_method_handler(export)}
    service = grpc.method_handlers_generic_handler("opentelemetry.proto.collector.trace.v1.TraceService", methods)
    server = grpc.server(ThreadPoolExecutor(8), [service], [interceptor])
    server.add_insecure_port(f"127.0.0.1:{sys.argv[1]}")
    server.start()
    server.wait_for_termination()
