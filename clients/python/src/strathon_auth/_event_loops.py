"""Waits for another thread's result under asyncio (which includes uvloop) or trio."""

import asyncio
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")


def _is_asyncio() -> bool:
    try:
        return asyncio.current_task() is not None
    except RuntimeError:
        return False


async def _wait_in_trio(future: Future[T], timeout: float) -> T | None:
    # trio is not a dependency. Code that gets here is already running under it.
    import trio

    done, token = trio.Event(), trio.lowlevel.current_trio_token()

    def wake(_: object) -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(done.set)

    future.add_done_callback(wake)
    try:
        with trio.move_on_after(timeout):
            await done.wait()
            return future.result()
        return None
    finally:
        future.cancel()


async def wait_for(future: Future[T], timeout: float) -> T | None:
    """Gives None after the timeout. If the wait ends early, work that has not begun is cancelled."""
    if not _is_asyncio():
        return await _wait_in_trio(future, timeout)
    try:
        return await asyncio.wait_for(asyncio.wrap_future(future), timeout)
    except asyncio.TimeoutError:
        return None
