"""An interceptor for `grpc.server`. A stream is checked once, when it opens."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import grpc

from ._guard import IDENTITY, Guard, skip_rule
from ._verdict import Failure, Identity
from ._verifier import Verifier

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_Behaviour = Callable[..., object]

_STATE = "_strathon_auth_state"
# grpcio reads these from a handler's function to choose its thread. The health service's Watch sets them.
_THREADING_ATTRIBUTES = ("experimental_non_blocking", "experimental_thread_pool")


def _state_of(context: grpc.ServicerContext) -> dict[str, object]:
    """Kept in an attribute, which shows through the wrapper that OpenTelemetry's interceptor puts round a context."""
    state = getattr(context, _STATE, None)
    if not isinstance(state, dict):
        state = {}
        setattr(context, _STATE, state)
    return state


def identity_of(context: grpc.ServicerContext) -> Identity:
    """Returns the caller's identity. Raises KeyError if no guard has verified the call."""
    return cast(Identity, _state_of(context)[IDENTITY])


def identity_or_none(context: grpc.ServicerContext) -> Identity | None:
    """Like `identity_of`, but returns None if no guard has verified the call, as when it was skipped."""
    return cast(Identity | None, _state_of(context).get(IDENTITY))


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([128 + value % 128]) + _varint(value // 128)


def _field(number: int, value: int | bytes) -> bytes:
    if isinstance(value, int):
        return _varint(number * 8) + _varint(value)
    return _varint(number * 8 + 2) + _varint(len(value)) + value


def _trailers(failure: Failure, code: grpc.StatusCode) -> tuple[tuple[str, str | bytes], ...]:
    """Without a RetryInfo, OTLP exporters drop their data on RESOURCE_EXHAUSTED. By hand, to need no protobuf."""
    trailers = tuple(failure.headers.items())
    if failure.code != "resource_exhausted" or failure.retry_after_seconds is None:
        return trailers
    retry_info = _field(1, _field(1, failure.retry_after_seconds))
    detail = _field(1, b"type.googleapis.com/google.rpc.RetryInfo") + _field(2, retry_info)
    status = _field(1, code.value[0]) + _field(2, failure.detail.encode()) + _field(3, detail)
    # The first is the standard place. Python's exporter reads only the second.
    return (*trailers, ("grpc-status-details-bin", status), ("google.rpc.retryinfo-bin", retry_info))


class RequireKey(grpc.ServerInterceptor):
    """Lets a call through, or aborts it.

    A `cost` function gets the call's context. `skip` gets the method's full name, such as "/package.Service/Method".
    """

    def __init__(
        self,
        verifier: Verifier,
        *,
        scopes: Sequence[str] = (),
        trusted_proxies: Sequence[str] = (),
        cost: int | Callable[[grpc.ServicerContext], int] = 1,
        skip: Callable[[str], bool] | None = None,
    ) -> None:
        self._guard = Guard(verifier, scopes, trusted_proxies, cost)
        self._skips = skip_rule(skip)

    def _guarded(self, behaviour: _Behaviour) -> _Behaviour:
        def run(request: object, context: grpc.ServicerContext, *send_response: object) -> object:
            def headers(wanted: str) -> list[str]:
                return [str(value) for name, value in context.invocation_metadata() if name == wanted]

            try:
                identity = self._guard.admit(context, _state_of(context), headers, context.peer()).identity
            except Failure as failure:
                code = grpc.StatusCode[failure.code.upper()]
                context.set_trailing_metadata(_trailers(failure, code))
                context.abort(code, failure.detail)
            # As trailers, since initial metadata can be sent only once, and is the handler's to send.
            if identity.limits:
                context.set_trailing_metadata(tuple(identity.headers.items()))
            return behaviour(request, context, *send_response)

        for name in _THREADING_ATTRIBUTES:
            if hasattr(behaviour, name):
                setattr(run, name, getattr(behaviour, name))
        return run

    def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], grpc.RpcMethodHandler[_In, _Out] | None],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> grpc.RpcMethodHandler[_In, _Out] | None:
        # This runs on the server's only polling thread, so the check is deferred to the call's own thread.
        handler = continuation(handler_call_details)
        if handler is None or self._skips(handler_call_details.method):
            return handler
        kind = "_".join(
            "stream" if each else "unary" for each in (handler.request_streaming, handler.response_streaming)
        )
        rebuild = getattr(grpc, f"{kind}_rpc_method_handler")
        guarded = rebuild(
            self._guarded(getattr(handler, kind)), handler.request_deserializer, handler.response_serializer
        )
        return cast("grpc.RpcMethodHandler[_In, _Out]", guarded)
