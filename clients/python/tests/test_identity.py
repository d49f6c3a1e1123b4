import copy
import dataclasses
import json
import operator
import pickle
import weakref
from datetime import datetime, timezone
from types import MappingProxyType

import pytest
from strathon_auth import Failure, LimitState
from strathon_auth.testing import FakeVerifier, fake_identity

KEY = "stra_test_key_0001"
LIMIT = LimitState(5, "total", False, 4, None, None)
IDENTITY = fake_identity(metadata=MappingProxyType({"a": "b"}), project_metadata={"plan": "pro"}, limits=[LIMIT])
COPIERS = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.mark.parametrize("copier", COPIERS)
def test_an_identity_and_a_failure_can_be_copied(copier):
    assert copier(IDENTITY) == IDENTITY
    with pytest.raises(TypeError, match="read-only"):
        copier(IDENTITY).metadata["a"] = "c"
    failure = Failure("resource_exhausted", "limit exceeded", [LIMIT], 3)
    assert copier(failure).http_answer() == failure.http_answer()


def test_an_identity_can_be_made_json():
    assert json.loads(json.dumps(dataclasses.asdict(IDENTITY)))["project_metadata"] == {"plan": "pro"}


@pytest.mark.parametrize(
    "change",
    [
        lambda held: operator.setitem(held, "a", "c"),
        lambda held: operator.delitem(held, "a"),
        lambda held: operator.ior(held, {"a": "c"}),
        lambda held: held.clear(),
        lambda held: held.pop("a"),
        lambda held: held.popitem(),
        lambda held: held.setdefault("c", "d"),
        lambda held: held.update(a="c"),
    ],
)
def test_a_handler_cannot_change_shared_metadata(change):
    for held in (IDENTITY.metadata, IDENTITY.project_metadata):
        with pytest.raises(TypeError, match="read-only"):
            change(held)
    assert (IDENTITY.metadata, IDENTITY.project_metadata) == ({"a": "b"}, {"plan": "pro"})


def test_identities_are_frozen_and_share_equal_metadata():
    with pytest.raises(dataclasses.FrozenInstanceError):
        IDENTITY.project_id = "another"
    one, other = (fake_identity(project_metadata={"plan": "pro"}) for _ in range(2))
    assert one.project_metadata is other.project_metadata
    assert one.metadata is other.metadata
    assert vars(one) == dataclasses.asdict(one) | {"limits": one.limits}
    assert weakref.ref(one)() is one


def test_the_fake_verifier_refuses_an_expired_key_and_names_a_malformed_one():
    verifier = FakeVerifier({KEY: fake_identity(expires_at=datetime(2001, 1, 1, tzinfo=timezone.utc))})
    with pytest.raises(Failure, match="Invalid API key"):
        verifier.verify(f"Bearer {KEY}")
    with pytest.raises(ValueError, match='must be "stra_"'):
        FakeVerifier({"key": IDENTITY})
