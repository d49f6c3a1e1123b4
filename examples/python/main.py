"""Creates, verifies, lists and revokes a key. Reads STRATHON_ENDPOINT and STRATHON_API_KEY."""

import os
from urllib.parse import urlsplit

import grpc
from strathon.auth.v1.api_key_pb2 import CreateKeyRequest, ListKeysRequest, RevokeKeyRequest
from strathon.auth.v1.api_key_pb2_grpc import ApiKeyServiceStub

from check import Checker, Refused


def main(channel: grpc.Channel) -> None:
    keys = ApiKeyServiceStub(channel)
    admin = {"metadata": [("authorization", f"Bearer {os.environ['STRATHON_API_KEY']}")], "timeout": 10}
    checker = Checker(channel)

    created = keys.CreateKey(CreateKeyRequest(name="from Python", scopes=["traces:write"]), **admin)
    print("created:", created.api_key.name)

    def receive(scope: str) -> str:
        try:
            return f"200 {checker.check(f'Bearer {created.key}', [scope]).project_id}"
        except Refused as refusal:
            return f"{refusal.status} {refusal}"

    print("listed:", keys.ListKeys(ListKeysRequest(limit=1), **admin).api_keys[0].name)
    print("wrong scope:", receive("audit:read"))
    print("verified:", receive("traces:write"))
    print("from the lease:", receive("traces:write"))

    keys.RevokeKey(RevokeKeyRequest(id=created.api_key.id), **admin)
    print("revoked:", receive("traces:write"))
    try:
        keys.RevokeKey(RevokeKeyRequest(id=created.api_key.id), **admin)
    except grpc.RpcError as error:
        print("revoked again:", error.code().name)


if __name__ == "__main__":
    with grpc.insecure_channel(
        urlsplit(os.environ.get("STRATHON_ENDPOINT", "http://localhost:4318")).netloc
    ) as channel:
        main(channel)
