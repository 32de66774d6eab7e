import weakref

import numpy as np
import pytest

from jaxqse._core import _cache


@pytest.fixture
def block(monkeypatch):
    """A cached function that makes `size` bytes, in an empty cache of 10,000."""
    for name, value in [("_entries", type(_cache._entries)()), ("_total", 0), ("_largest", None)]:
        monkeypatch.setattr(_cache, name, value)
    monkeypatch.setattr(_cache, "CACHE_BYTES", 10_000)
    return _cache.cached(lambda size, name=0: np.zeros(size, np.uint8))


def test_the_least_recently_used_entries_are_freed_until_the_rest_fit(block):
    first, second = weakref.ref(block(4000, 1)), weakref.ref(block(4000, 2))
    assert block(4000, 1) is first()
    block(4000, 3)
    assert first() is not None
    assert second() is None


def test_one_entry_past_the_limit_is_kept_beside_the_others(block):
    small, huge = weakref.ref(block(100)), weakref.ref(block(50_000))
    block(200)
    assert block(50_000) is huge()
    block(60_000)
    assert huge() is None
    assert block(100) is small()


def test_arguments_fields_and_the_bases_of_views_count_towards_the_size():
    class Law:
        def __init__(self):
            self.parts = {"view": np.zeros(1000)[:1], "list": [np.zeros(2000)]}

    law = Law()
    assert 24_000 < _cache._bytes(((law,), law), set()) < 26_000
