"""Small apps that call the verifier themselves. FIRST_KEY is used on import, which is before a preloading server forks."""

import os
import ssl

from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from strathon_auth import Failure, Verifier

verifier = Verifier(
    timeout=20, tls=ssl.create_default_context(cafile=os.environ["CA_FILE"]) if "CA_FILE" in os.environ else None
)
if "FIRST_KEY" in os.environ:
    for _ in range(5):
        verifier.verify(f"Bearer {os.environ['FIRST_KEY']}")


def wsgi(environ, start_response):
    try:
        status, text = 200, verifier.verify(environ.get("HTTP_AUTHORIZATION")).key_id
    except Failure as failure:
        status, text = failure.status, repr(failure.__cause__)
    start_response(f"{status} Answer", [])
    return [text.encode()]


async def answer(request):
    try:
        return PlainTextResponse((await verifier.verify_async(request.headers.get("authorization"))).key_id)
    except Failure as failure:
        return PlainTextResponse(repr(failure.__cause__), failure.status)


asgi = Starlette(routes=[Route("/", answer)])
