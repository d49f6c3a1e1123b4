"""A Python receiver's side: 64 tasks that verify the keys in a file in turn, through the client or with one RPC each."""

import asyncio
import itertools
import json
import pathlib
import sys
import time

import grpc
from strathon_auth import Verifier

endpoint, seconds, how, key_file = sys.argv[1:]
headers = itertools.cycle(f"Bearer {key}" for key in pathlib.Path(key_file).read_text().split())
SCOPES = ["traces:write"]


def one_rpc_each():
    # The request is encoded by hand and the response is not decoded, which only flatters this side.
    call = grpc.aio.insecure_channel(endpoint.removeprefix("http://")).unary_unary(
        "/strathon.auth.v1.ApiKeyService/VerifyKey"
    )
    return lambda header: call(bytes([0x12, len(header)]) + header.encode() + b"\x1a\x0ctraces:write")


def through_client():
    verifier = Verifier(endpoint)
    return lambda header: verifier.verify_async(header, scopes=SCOPES)


async def measure(verify, duration):
    times = []
    started_at = time.monotonic()

    async def loop():
        while time.monotonic() < started_at + duration:
            # Cached answers alone would never let another task run, as a real receiver's requests do.
            await asyncio.sleep(0)
            sent_at = time.monotonic()
            await verify(next(headers))
            times.append((time.monotonic() - sent_at) * 1000)

    await asyncio.gather(*(loop() for _ in range(64)))
    rate = len(times) / (time.monotonic() - started_at)
    times.sort()
    return {"rate": rate, "p50": times[len(times) // 2], "p99": times[len(times) * 99 // 100]}


async def main():
    verify = through_client() if how == "client" else one_rpc_each()
    await measure(verify, 0.5)
    print(json.dumps(await measure(verify, float(seconds))))


asyncio.run(main())
