"""What the scenarios that every language shares cannot see of the ASGI, WSGI and FastAPI adapters."""

from typing import Annotated

import pytest
from a2wsgi import WSGIMiddleware
from fastapi import Depends, FastAPI, Request, Response
from fastapi.testclient import TestClient
from strathon_auth import Identity, LimitState, asgi, wsgi
from strathon_auth.fastapi import require_key
from strathon_auth.testing import FakeVerifier, fake_identity
from werkzeug.test import Client

KEY, OTHER_KEY = "stra_test_key_0001", "stra_test_key_0002"
AUTHORIZED = {"authorization": f"Bearer {KEY}"}
IDENTITY = fake_identity(limits=[LimitState(5, "total", False, 4, None, None)])


@pytest.fixture
def verifier():
    return FakeVerifier({KEY: IDENTITY, OTHER_KEY: fake_identity(key_id="other")})


def fastapi_app(*guards, headers=None):
    app = FastAPI(dependencies=[Depends(guard) for guard in guards])

    @app.get("/items/{name}")
    async def item(request: Request, response: Response):
        response.headers.update(headers or {})
        return getattr(asgi.identity_or_none(request), "key_id", None)

    return app


def wsgi_app(environ, start_response):
    start_response("200 OK", [])
    return [b'"test-key"' if wsgi.identity_or_none(environ) else b"null"]


def get(app, headers=AUTHORIZED, **options):
    return TestClient(app, raise_server_exceptions=False, **options).get("/items/a", headers=headers)


GUARDED = {
    "ASGI": lambda verifier, **options: asgi.RequireKey(fastapi_app(), verifier, **options),
    "FastAPI": lambda verifier, **options: fastapi_app(require_key(verifier, **options)),
    "WSGI": lambda verifier, **options: WSGIMiddleware(wsgi.RequireKey(wsgi_app, verifier, **options)),
}
each_adapter = pytest.mark.parametrize("guarded", GUARDED.values(), ids=GUARDED)


# a2wsgi runs only on asyncio.
@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "asyncio") for name in GUARDED), ("ASGI", "trio"), ("FastAPI", "trio")]
)
def test_a_guard_behind_asgi_middleware_spends_only_the_difference(verifier, name, backend):
    response = get(asgi.RequireKey(GUARDED[name](verifier, cost=3), verifier, cost=2), backend=backend)
    assert response.headers.get_list("ratelimit") == ['"total";r=4']
    assert verifier.spent == {"test-key": 3}


@each_adapter
def test_another_verifier_charges_for_itself(verifier, guarded):
    another = FakeVerifier(verifier.keys)
    assert get(asgi.RequireKey(guarded(another), verifier)).status_code == 200
    assert verifier.spent == another.spent == {"test-key": 1}


@each_adapter
def test_another_credential_is_charged_for_itself(verifier, guarded):
    async def swap(scope, receive, send):
        await guarded(verifier)(
            {**scope, "headers": [(b"authorization", f"Bearer {OTHER_KEY}".encode())]}, receive, send
        )

    assert get(asgi.RequireKey(swap, verifier)).status_code == 200
    assert verifier.spent == {"test-key": 1, "other": 1}


@each_adapter
def test_a_skipped_request_keeps_an_earlier_identity(verifier, guarded):
    skipping = guarded(verifier, skip=lambda _: True, cost=5)
    assert get(skipping).json() is None
    assert get(asgi.RequireKey(skipping, verifier)).json() == "test-key"
    assert verifier.spent == {"test-key": 1}


async def never(_request):
    return False


@each_adapter
@pytest.mark.filterwarnings("ignore:coroutine 'never' was never awaited")
def test_only_true_skips(verifier, guarded):
    for skip in (never, lambda _: "no", lambda _: 1):
        assert get(guarded(verifier, skip=skip), {}).status_code == 401
    assert get(guarded(verifier, skip=lambda _: 1 / 0)).status_code == 500
    with pytest.raises(TypeError, match="skip must be a function"):
        guarded(verifier, skip=["/health"])


def test_the_applications_own_ratelimit_fields_stay_beside_the_keys(verifier):
    app = fastapi_app(headers={"RateLimit-Policy": '"own";q=1'})
    assert get(asgi.RequireKey(app, verifier)).headers.get_list("ratelimit-policy") == ['"own";q=1', '"total";q=5']


def test_an_error_page_that_prints_the_environ_finds_no_further_copy_of_the_key(verifier):
    def show(environ, start_response):
        start_response("200 OK", [])
        return [repr({name: value for name, value in environ.items() if name.startswith("strathon")}).encode()]

    page = Client(wsgi.RequireKey(show, verifier)).get(headers=AUTHORIZED).text
    assert "test-key" in page
    assert KEY not in page


def test_an_outer_middleware_sees_the_route_and_the_identity(verifier):
    seen = []

    async def metrics(scope, receive, send):
        await asgi.RequireKey(fastapi_app(), verifier)(scope, receive, send)
        seen.append((scope["route"].path, asgi.identity_of(scope)))

    get(metrics)
    assert seen == [("/items/{name}", IDENTITY)]


def test_fastapi_documents_a_bearer_scheme_and_lets_a_test_override_the_dependency(verifier):
    app, guard = FastAPI(), require_key(verifier)

    @app.get("/items/a")
    async def item(caller: Annotated[Identity, Depends(guard)]):
        return caller.key_id

    document = app.openapi()
    scheme = document["components"]["securitySchemes"]["StrathonApiKey"]
    assert (scheme["type"], scheme["scheme"]) == ("http", "bearer")
    assert document["paths"]["/items/a"]["get"]["security"] == [{"StrathonApiKey": []}]
    assert get(app, {}).status_code == 401
    app.dependency_overrides[guard] = lambda: fake_identity(key_id="overridden")
    assert get(app, {}).json() == "overridden"
