"""The read-only dict that holds an identity's metadata."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NoReturn


class FrozenDict(dict[str, str]):
    """Unlike a MappingProxyType, it can be copied and pickled, and every JSON encoder takes it."""

    __slots__ = ()

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("metadata is shared between requests and is read-only; change a copy, such as dict(metadata)")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type["FrozenDict"], tuple[dict[str, str]]]:
        return FrozenDict, (dict(self),)


_shared = lru_cache(maxsize=1024)(FrozenDict)


def frozen(mapping: Mapping[str, str]) -> FrozenDict:
    """Equal mappings that were seen lately give one object, so a project's keys share its metadata."""
    return mapping if isinstance(mapping, FrozenDict) else _shared(tuple(mapping.items()))
