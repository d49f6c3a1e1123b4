import os
import signal
from concurrent.futures import Future

import anyio
import pytest
from strathon_auth._connections import open_pool
from strathon_auth._event_loops import wait_for

event_loops = pytest.mark.parametrize(
    "loop", [{"backend": "asyncio"}, {"backend_options": {"use_uvloop": True}}, {"backend": "trio"}], ids=str
)


@event_loops
def test_the_loop_runs_other_tasks_until_a_thread_gives_the_result(loop):
    future = Future()

    async def answer():
        await anyio.to_thread.run_sync(future.set_result, "answer")

    async def main():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(answer)
            return await wait_for(future, 20)

    assert anyio.run(main, **loop) == "answer"


@event_loops
def test_a_timeout_cancels_work_that_has_not_begun(loop):
    future = Future()
    assert anyio.run(wait_for, future, 0.01, **loop) is None
    assert future.cancelled()


@event_loops
def test_a_result_that_comes_after_the_loop_has_ended_is_harmless(loop, caplog):
    future = Future()
    future.set_running_or_notify_cancel()
    assert anyio.run(wait_for, future, 0.01, **loop) is None
    future.set_result("late")
    assert caplog.records == []


def test_a_child_can_drop_a_pool_whose_lock_was_held_at_the_fork():
    pool = open_pool("http://localhost", 1, None)
    lock = pool.connection_from_url("http://localhost").pool.mutex
    lock.acquire()
    child = os.fork()
    if child == 0:
        signal.alarm(20)
        pool.clear()
        os._exit(0)
    lock.release()
    assert os.waitpid(child, 0)[1] == 0
