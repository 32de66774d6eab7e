"""Keeping BLAS to one thread where its matrices are small."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_thread_pools = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    """On small matrices, BLAS threads gain nothing, and on a busy machine cost a factor of 10."""
    return _thread_pools().limit(limits=1, user_api="blas")
