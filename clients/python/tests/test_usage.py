from concurrent.futures import ThreadPoolExecutor

import pytest
from scripted_service import ScriptedService, SteppedClient
from strathon_auth import _usage
from strathon_auth._service import NotServed


@pytest.fixture(autouse=True)
def no_timed_reports(monkeypatch):
    monkeypatch.setattr(_usage, "_REPORT_AFTER_SECONDS", 600)


def reporter_with(keys, capacity=0):
    service = ScriptedService()
    reporter = _usage.Reporter(service, capacity)
    for n in range(keys):
        reporter.add(f"key {n}", str(n), 1, 1)
    return reporter, service


@pytest.mark.parametrize(("cost", "stated"), [(1, {}), (0, {"cost": "0"}), (5, {"cost": "10"})])
def test_only_requests_that_the_service_did_not_see_are_reported(monkeypatch, cost, stated):
    client = SteppedClient(monkeypatch)
    assert [client.hits(cost=cost) for _ in range(3)] == [False, True, True]
    assert client.hits(refresh=True)
    client.leases.close()
    assert client.service.reported == [[{"key": "key", "keyId": "id of key", "accepted": 2, "used": True, **stated}]]


def test_a_call_carries_up_to_a_thousand_reports():
    reporter, service = reporter_with(2500)
    reporter.close()
    assert [len(call) for call in service.reported] == [1000, 1000, 500]
    assert len({report["keyId"] for call in service.reported for report in call}) == 2500


@pytest.mark.parametrize(("error", "sent_later"), [(NotServed(), 1500), (TimeoutError(), 500)])
def test_a_count_is_sent_again_only_if_it_certainly_did_not_arrive(error, sent_later):
    reporter, service = reporter_with(1500)
    service.fail_with(error)
    reporter._flush()
    service.before_reply = lambda *_: None
    reporter.close()
    assert sum(map(len, service.reported)) == sent_later


def test_unsent_counts_are_bounded_by_the_capacity():
    reporter, service = reporter_with(100_010, capacity=100_005)
    reporter.close()
    assert sum(map(len, service.reported)) == 100_005


def test_threads_lose_no_count_while_reports_are_sent():
    reporter, service = reporter_with(0)

    def count(_):
        for _ in range(500):
            reporter.add("key", "id", 1, 1)
        reporter._flush()

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(count, range(40)))
    assert sum(report["accepted"] for call in service.reported for report in call) == 20_000
