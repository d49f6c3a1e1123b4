import threading
import time
import tracemalloc

import pytest
from scripted_service import ScriptedService, SteppedClient, database_time
from strathon_auth import _renewal
from strathon_auth._service import Unimplemented


@pytest.fixture
def client(monkeypatch):
    """It holds one answer, whose own lease has just begun."""
    client = SteppedClient(monkeypatch)
    assert not client.hits()
    return client


@pytest.mark.parametrize(("lease_ms", "age", "hits"), [(300, 0.29, True), (300, 0.31, False), (9000, 0.51, False)])
def test_an_answer_lasts_for_its_own_lease_from_before_the_call(monkeypatch, lease_ms, age, hits):
    client = SteppedClient(monkeypatch)
    client.service.identity["leaseMs"] = lease_ms
    client.service.before_reply = lambda *_: client.wait(0.2)
    client.hits()
    client.wait(age - 0.2)
    assert client.hits() == hits


@pytest.mark.parametrize(("lease_ms", "age", "hits"), [(300, 0.29, True), (300, 0.31, False), (9000, 0.51, False)])
def test_a_renewal_lasts_for_its_lease_from_before_the_call(client, lease_ms, age, hits):
    client.wait(60)
    client.service.renewal["leaseMs"] = lease_ms
    client.service.before_reply = lambda *_: client.wait(0.2)
    client.renew()
    client.wait(age - 0.2)
    assert client.hits() == hits


@pytest.mark.parametrize(("age", "hits"), [(0.19, True), (0.21, False)])
def test_a_renewal_ends_when_the_key_expires_by_the_database_clock(monkeypatch, age, hits):
    client = SteppedClient(monkeypatch)
    client.service.identity["expiresAt"] = database_time(60.3)
    client.hits()
    client.wait(5)
    # The key had 300 ms left at a reading that is 100 ms old.
    client.service.renewal |= {"now": database_time(60), "leaseMs": 400}
    client.renew()
    client.wait(age)
    assert client.hits() == hits


def test_a_renewal_with_no_time_covers_nothing(client):
    client.wait(1)
    del client.service.renewal["now"]
    client.renew()
    assert not client.hits()


@pytest.mark.parametrize("other", [{"key": "other"}, {"address": "192.0.2.1"}, {"scopes": ("a:b",)}])
def test_an_answer_serves_only_the_same_key_address_and_scopes(client, other):
    assert client.hits()
    assert not client.hits(**other)


@pytest.mark.parametrize(("missing_after", "is_kept"), [(0.49, True), (0.51, False)])
def test_a_stamp_is_forgotten_only_once_every_replica_must_know_it(client, missing_after, is_kept):
    client.wait(missing_after)
    client.service.renewal["current"] = []
    client.service.before_reply = lambda *_: client.wait(1)
    client.renew()
    client.service.renewal["current"] = ["7"]
    client.service.before_reply = lambda *_: None
    client.renew()
    assert client.service.renewed[-1] == (["7"] if is_kept else [])
    assert client.hits() == is_kept


def test_a_missing_stamp_is_not_extended(client):
    client.wait(0.4)
    client.service.renewal["current"] = ["8"]
    client.renew()
    client.wait(0.11)
    assert not client.hits()


def test_an_answer_with_no_stamp_is_never_renewed(monkeypatch):
    client = SteppedClient(monkeypatch)
    client.service.identity["stamp"] = "0"
    client.service.renewal["current"] = ["0"]
    assert [client.hits(), client.hits()] == [False, True]
    client.wait(1)
    client.renew()
    assert not client.hits()


def test_stamps_beyond_the_bound_get_only_their_own_lease(monkeypatch):
    client = SteppedClient(monkeypatch, 5000)
    client.service.renewal["current"] = stamps = [str(n) for n in range(1, 2050)]
    for stamp in stamps:
        client.service.identity["stamp"] = stamp
        client.hits(stamp)
    assert client.hits("2049")
    client.wait(1)
    client.renew()
    assert client.service.renewed == [stamps[:2048]]
    assert [client.hits("2048"), client.hits("2049")] == [True, False]


@pytest.mark.parametrize(("age", "fewest", "most"), [(479, 100, 100), (540, 10, 90), (600, 0, 0)])
def test_keys_are_verified_anew_after_eight_to_ten_minutes(monkeypatch, age, fewest, most):
    client = SteppedClient(monkeypatch)
    assert count_hits(client, range(100)) == 0
    client.wait(age)
    client.renew()
    assert fewest <= count_hits(client, range(100)) <= most


@pytest.mark.parametrize("is_renewed", [True, False])
def test_only_an_answer_that_no_renewal_covers_is_refreshed_ahead(client, is_renewed):
    client.wait(0.4)
    if is_renewed:
        client.renew()
    assert client.hits()
    assert [each.get("refresh") for each in client.service.verified] == ([None] if is_renewed else [None, True])


@pytest.mark.parametrize(("code", "is_kept"), [("unauthenticated", False), ("internal", True)])
def test_a_refusal_removes_the_answer_but_an_outage_does_not(client, code, is_kept):
    client.wait(1)
    client.service.refusal = code
    assert not client.hits()
    client.renew()
    assert client.hits() == is_kept


def test_a_new_limit_removes_the_answer(client):
    client.wait(1)
    client.service.identity = {"limits": [{"per": "total"}]}
    assert not client.hits()
    client.renew()
    assert not client.hits()


def count_hits(client, keys):
    return sum(client.hits(str(key)) for key in keys)


def test_a_full_cache_still_hits_in_a_circle(monkeypatch):
    client = SteppedClient(monkeypatch, 100)
    hits = []
    for _ in range(10):
        hits.append(count_hits(client, range(350)))
        assert len(client.leases._cache) <= 200
        client.wait(15)
        client.renew()
    assert hits == [0] + [100] * 9


@pytest.mark.parametrize(("idle", "is_replaced"), [(59, False), (61, True)])
def test_a_full_cache_gives_up_answers_that_are_unused_for_a_minute(monkeypatch, idle, is_replaced):
    client = SteppedClient(monkeypatch, 10)
    count_hits(client, range(10))
    client.wait(idle)
    assert [client.hits("new"), client.hits("new")] == [False, True]
    client.wait(1)
    client.renew()
    assert client.hits("new") == is_replaced


@pytest.mark.parametrize(("age", "current", "left"), [(100, ["7"], 2), (100, [], 1), (601, ["7"], 1)])
def test_aged_answers_and_those_with_a_forgotten_stamp_are_swept(client, age, current, left):
    client.wait(age)
    client.service.renewal["current"] = current
    client.renew()
    client.hits("new")
    assert len(client.leases._cache) == left


def test_a_large_answer_takes_the_room_of_several(monkeypatch):
    client = SteppedClient(monkeypatch, 100)
    client.service.identity["metadata"] = {"notes": "x" * 3500}
    count_hits(client, range(100))
    client.wait(1)
    client.renew()
    assert count_hits(client, range(100)) == 25


def test_an_ordinary_key_and_its_unsent_count_take_under_a_kilobyte(monkeypatch):
    client = SteppedClient(monkeypatch, 5000)
    client.service.identity |= {"name": "exporter in eu-west", "scopes": ["traces:write"], "projectSlug": "acme"}
    tracemalloc.start()
    for _ in range(2):
        count_hits(client, (f"stra_{n:043}" for n in range(5000)))
    client.service.verified.clear()
    size, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert size / 5000 < 1000


@pytest.mark.parametrize(("lease_ms", "pause"), [(500, 0.23), (300, 0.13), (10, 0.03)])
def test_the_next_renewal_is_sent_half_a_lease_after_the_last(client, lease_ms, pause):
    client.service.renewal["leaseMs"] = lease_ms
    client.service.before_reply = lambda *_: client.wait(0.02)
    assert client.renew() == pytest.approx(pause)


@pytest.mark.parametrize(("error", "pause"), [(OSError(), 0.25), (Unimplemented(), 5)])
def test_a_failed_renewal_pauses_and_covers_nothing(client, error, pause):
    client.wait(1)
    client.service.fail_with(error)
    assert client.renew() == pause
    assert not client.hits()


@pytest.mark.parametrize("end", ["idle", "closed"])
def test_the_loop_stops_when_idle_or_closed_and_resumes_only_if_open(end):
    service, loops, called = ScriptedService(), [], threading.Semaphore(0)
    service.before_reply = lambda *_: (loops.append(threading.current_thread()), called.release())
    renewer = _renewal.Renewer(service)
    renewer.note_request(time.monotonic())
    renewer.hold("7")
    assert called.acquire(timeout=20) and called.acquire(timeout=20)
    if end == "idle":
        renewer.note_request(time.monotonic() - 15)
    else:
        renewer.close()
    loops[0].join(10)
    assert loops[0].daemon and not loops[0].is_alive()
    renewer.note_request(time.monotonic())
    assert renewer._is_running == (end == "idle")
    renewer.close()
