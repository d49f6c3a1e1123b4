"""A service whose answers a test sets, and a clock that it moves."""

import json
from concurrent.futures import Future
from datetime import datetime, timedelta

from strathon_auth import _leases, _renewal
from strathon_auth._service import Service


def database_time(seconds):
    """Far from the local clock, so that any use of that would show."""
    return (datetime(2001, 1, 1) + timedelta(seconds=seconds)).isoformat() + "Z"


class Clock:
    def __init__(self):
        self.now = 1000.0

    def monotonic(self):
        return self.now


class ScriptedService(Service):
    def __init__(self):
        super().__init__("http://localhost", 1, None)
        self.identity = {"leaseMs": 500, "stamp": "7"}
        self.refusal = None
        self.renewal = {"current": ["7"], "leaseMs": 500, "now": database_time(0)}
        self.before_reply = lambda method, request: None
        self.verified, self.renewed, self.reported = [], [], []

    def _call(self, method, request):
        self.before_reply(method, request)
        if method.endswith("RenewLeases"):
            self.renewed.append(request["stamps"])
            return json.dumps(self.renewal)
        if method.endswith("ReportUsage"):
            self.reported.append(request["reports"])
            return "{}"
        self.verified += request["requests"]
        return json.dumps({"results": [self._result(each["key"]) for each in request["requests"]]})

    def _result(self, key):
        if self.refusal:
            return {"refusal": {"code": self.refusal, "message": "no"}}
        return {"identity": {"keyId": f"id of {key}", "projectId": "project", "keyPrefix": key[:12], **self.identity}}

    def fail_with(self, error):
        def fail(method, request):
            raise error

        self.before_reply = fail


class SteppedClient:
    """Leases with no background threads for calls: time passes and renewals happen only when the test says."""

    def __init__(self, monkeypatch, capacity=100):
        self.clock, self.service = Clock(), ScriptedService()
        monkeypatch.setattr(_leases, "time", self.clock)
        monkeypatch.setattr(_renewal, "time", self.clock)
        monkeypatch.setattr(_renewal.Renewer, "_start", lambda _: None)
        monkeypatch.setattr(_leases.Batcher, "add", lambda batcher, item: batcher._send([item]))
        self.leases = _leases.Leases(self.service, capacity)
        self.renew = self.leases._renewer.renew

    def wait(self, seconds):
        self.clock.now += seconds

    def hits(self, key="key", address="", scopes=(), cost=1, refresh=False):
        """Makes a request, and says whether it was answered from memory."""
        return not isinstance(self.leases.verify(key, address, scopes, cost, refresh), Future)
