"""The interceptor on a real server, beside OpenTelemetry's interceptor and the health service."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from opentelemetry.instrumentation.grpc import server_interceptor
from strathon_auth.grpc import RequireKey, identity_of, identity_or_none
from strathon_auth.testing import FakeVerifier, fake_identity

KEY = "stra_test_key_0001"
AUTHORIZED = {"metadata": [("authorization", f"Bearer {KEY}")], "timeout": 30}


@pytest.fixture
def verifier():
    return FakeVerifier({KEY: fake_identity()})


def stream(_request, context):
    yield identity_of(context).key_id.encode()


def thread_name(_request, _context):
    return threading.current_thread().name.encode()


thread_name.experimental_thread_pool = ThreadPoolExecutor(1, "own")
METHODS = {
    "Unary": grpc.unary_unary_rpc_method_handler(lambda _, context: identity_of(context).key_id.encode()),
    "Optional": grpc.unary_unary_rpc_method_handler(lambda _, context: b"1" if identity_or_none(context) else b"0"),
    "Stream": grpc.unary_stream_rpc_method_handler(stream),
    "Thread": grpc.unary_unary_rpc_method_handler(thread_name),
}


@contextmanager
def serving(*interceptors):
    """The server has one worker thread."""
    server = grpc.server(ThreadPoolExecutor(1), [grpc.method_handlers_generic_handler("t.T", METHODS)], interceptors)
    health_pb2_grpc.add_HealthServicer_to_server(health.HealthServicer(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        with grpc.insecure_channel(f"127.0.0.1:{port}") as channel:
            yield channel
    finally:
        server.stop(None).wait()


def code_of(call):
    with pytest.raises(grpc.RpcError) as refusal:
        call()
    return refusal.value.code()


@pytest.mark.parametrize("order", ["guard otel", "otel guard", "guard otel guard", "otel guard otel guard"])
def test_works_on_either_side_of_opentelemetry(verifier, order):
    with serving(*(RequireKey(verifier) if name == "guard" else server_interceptor() for name in order.split())) as to:
        assert to.unary_unary("/t.T/Unary")(b"", **AUTHORIZED) == b"test-key"
        assert list(to.unary_stream("/t.T/Stream")(b"", **AUTHORIZED)) == [b"test-key"]
        assert code_of(lambda: to.unary_unary("/t.T/Unary")(b"")) == grpc.StatusCode.UNAUTHENTICATED
        assert code_of(lambda: list(to.unary_stream("/t.T/Stream")(b""))) == grpc.StatusCode.UNAUTHENTICATED
    assert verifier.spent == {"test-key": 2}


def test_a_guarded_watch_holds_no_thread(verifier):
    with serving(RequireKey(verifier)) as channel:
        watch, request = health_pb2_grpc.HealthStub(channel).Watch, health_pb2.HealthCheckRequest()
        watches = [watch(request, **AUTHORIZED) for _ in range(3)]
        assert [next(each).status for each in watches] == [health_pb2.HealthCheckResponse.SERVING] * 3
        assert code_of(lambda: next(watch(request, timeout=30))) == grpc.StatusCode.UNAUTHENTICATED


def test_a_handler_keeps_its_own_thread_pool(verifier):
    with serving(RequireKey(verifier)) as channel:
        assert channel.unary_unary("/t.T/Thread")(b"", **AUTHORIZED).startswith(b"own")


def test_a_skipped_call_does_not_inherit_the_identity_of_the_last_call_on_its_thread(verifier):
    with serving(RequireKey(verifier, skip=lambda method: method == "/t.T/Optional")) as channel:
        channel.unary_unary("/t.T/Unary")(b"", **AUTHORIZED)
        assert channel.unary_unary("/t.T/Optional")(b"", **AUTHORIZED) == b"0"


@pytest.mark.parametrize(("skip", "code"), [(lambda _: "no", "UNAUTHENTICATED"), (lambda _: 1 / 0, "UNKNOWN")])
def test_only_true_skips(verifier, skip, code):
    with serving(RequireKey(verifier, skip=skip)) as channel:
        assert code_of(lambda: channel.unary_unary("/t.T/Optional")(b"")).name == code
