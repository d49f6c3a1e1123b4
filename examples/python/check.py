"""A receiver's check: asks strathon-auth about a request, and reuses the answer for as long as its lease runs."""

import hashlib
import time
from collections.abc import Sequence

import grpc
from strathon.auth.v1.api_key_pb2 import VerifyKeyRequest, VerifyKeyResponse
from strathon.auth.v1.api_key_pb2_grpc import ApiKeyServiceStub

MAX_LEASES = 10_000
STATUS = {grpc.StatusCode.UNAUTHENTICATED: 401, grpc.StatusCode.PERMISSION_DENIED: 403}


class Refused(Exception):
    """Carries the HTTP status for your own caller."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class Checker:
    def __init__(self, channel: grpc.Channel) -> None:
        self._service = ApiKeyServiceStub(channel)
        self._leases: dict[bytes, tuple[float, VerifyKeyResponse]] = {}

    def check(self, authorization: str | None, scopes: Sequence[str] = (), client_ip: str = "") -> VerifyKeyResponse:
        request = VerifyKeyRequest(authorization=authorization, required_scopes=scopes, client_ip=client_ip)
        # An answer holds only for the same key, scopes and address. The digest keeps keys out of the cache.
        digest = hashlib.sha256(request.SerializeToString()).digest()
        # Read before the request is sent: counting from the reply would stretch the lease past a revoke.
        now = time.monotonic()
        lease = self._leases.get(digest)
        if lease and now < lease[0]:
            return lease[1]

        try:
            identity: VerifyKeyResponse = self._service.VerifyKey(request, timeout=2)
        except grpc.RpcError as error:
            # Anything but a verdict is an outage. Exporters retry a 503, and drop their data on a 401.
            status = STATUS.get(error.code(), 503)
            raise Refused(status, "Service temporarily unavailable" if status == 503 else error.details()) from error

        if len(self._leases) >= MAX_LEASES:
            self._leases.clear()
        self._leases[digest] = (now + identity.lease_ms / 1000, identity)
        return identity
