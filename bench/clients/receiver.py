"""A Python receiver's side: 64 tasks that verify the keys in a file in turn, through the client or with one RPC each."""

import asyncio
import json
import pathlib
import sys
import time

import grpc
from strathon_auth import Verifier

endpoint, seconds, how, key_file = sys.argv[1:]
headers = [f"Bearer {key}" for key in pathlib.Path(key_file).read_text().split()]
verifier = Verifier(endpoint)
total = 0
SCOPES = ["traces:write"]


def one_rpc_each():
    # The request is encoded by hand and the response is not decoded, which only flatters this side.
    call = grpc.aio.insecure_channel(endpoint.removeprefix("http://")).unary_unary(
        "/strathon.auth.v1.ApiKeyService/VerifyKey"
    )
    return lambda header: call(bytes([0x12, len(header)]) + header.encode() + b"\x1a\x0ctraces:write")


def through_client():
    return lambda header: verifier.verify_async(header, scopes=SCOPES)


def resident_bytes():
    return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * 4096


def next_header():
    global total
    total += 1
    return headers[total % len(headers)]


async def meet_every_key_twice(verify):
    """The client then holds both its answer and a usage report for each."""

    async def loop():
        while total < 2 * len(headers):
            await asyncio.sleep(0)
            await verify(next_header())

    await asyncio.gather(*(loop() for _ in range(256)))


async def measure(verify, duration):
    times = []
    started_at = time.monotonic()

    async def loop():
        while time.monotonic() < started_at + duration:
            # Cached answers alone would never let another task run, as a real receiver's requests do.
            await asyncio.sleep(0)
            sent_at = time.monotonic()
            await verify(next_header())
            times.append((time.monotonic() - sent_at) * 1000)

    await asyncio.gather(*(loop() for _ in range(64)))
    rate = len(times) / (time.monotonic() - started_at)
    times.sort()
    return {"rate": rate, "p50": times[len(times) // 2], "p99": times[len(times) * 99 // 100]}


async def main():
    verify = through_client() if how == "client" else one_rpc_each()
    empty_bytes = resident_bytes()
    if how == "client":
        await meet_every_key_twice(verify)
    megabytes = (resident_bytes() - empty_bytes) / 1e6
    await measure(verify, 0.5)
    result = await measure(verify, float(seconds))
    verifier.close()
    print(json.dumps({**result, "total": total, "megabytes": megabytes}))


asyncio.run(main())
