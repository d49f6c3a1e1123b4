"""Connections to the service that survive a fork, and gevent patching the standard library after import."""

import os
import queue
import ssl
from typing import TypeVar

import urllib3

T = TypeVar("T")


class _IdleConnections(queue.LifoQueue[T]):
    """urllib3 drains this queue when a pool is dropped. A forked child must not, as it may have inherited its lock."""

    def __init__(self, maxsize: int = 0) -> None:
        super().__init__(maxsize)
        self._pid = os.getpid()

    def get(self, block: bool = True, timeout: float | None = None) -> T:
        if self._pid != os.getpid():
            raise queue.Empty
        return super().get(block, timeout)


class _HttpPool(urllib3.HTTPConnectionPool):
    QueueCls = _IdleConnections


class _HttpsPool(urllib3.HTTPSConnectionPool):
    QueueCls = _IdleConnections


def _tls_context(given: ssl.SSLContext | None) -> ssl.SSLContext:
    """gevent replaces SSLContext with a subclass. A context of the original class then recurses without end."""
    if given is None:
        # urllib3 would use the class that it saw when it was imported.
        return ssl.create_default_context()
    if type(given) is ssl.SSLContext.__base__:
        given.__class__ = ssl.SSLContext
    return given


def open_pool(endpoint: str, timeout: float, tls: ssl.SSLContext | None) -> urllib3.PoolManager:
    context = _tls_context(tls) if endpoint.startswith("https:") else None
    pool = urllib3.PoolManager(maxsize=10, timeout=timeout, retries=False, ssl_context=context)
    pool.pool_classes_by_scheme = {"http": _HttpPool, "https": _HttpsPool}
    return pool
