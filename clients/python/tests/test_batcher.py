import queue
import threading

import pytest
from strathon_auth import _batcher


@pytest.fixture
def busy():
    """A batcher whose threads are each held up in sending one item, its later batches, and what lets them go on."""
    batches, release = queue.Queue(), threading.Event()
    batcher = _batcher.Batcher(lambda batch: (batches.put(batch), release.wait(60)))
    for n in range(4):
        batcher.add(n)
        assert batches.get(timeout=20) == [n]
    yield batcher, batches, release
    release.set()


def test_items_that_come_while_it_is_busy_are_sent_together(busy, monkeypatch):
    monkeypatch.setattr(_batcher, "_MAX_QUEUE_SECONDS", 600)
    batcher, batches, release = busy
    for n in range(700):
        batcher.add(n)
    release.set()
    assert sorted(batches.get(timeout=20) for _ in range(2)) == [list(range(500)), list(range(500, 700))]


def test_an_item_does_not_wait_for_calls_that_hang(busy):
    batcher, batches, _ = busy
    batcher.add("late")
    assert batches.get(timeout=20) == ["late"]


def test_the_queue_is_bounded(busy, monkeypatch):
    monkeypatch.setattr(_batcher, "_MAX_QUEUE_SECONDS", 600)
    batcher, _, _ = busy
    for n in range(20_000):
        batcher.add(n)
    with pytest.raises(OverflowError, match="20000 verifications"):
        batcher.add("one more")
