"""Keeping BLAS to one thread, for matrices that are too small for more to pay."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """The loaded BLAS libraries. They are sought once, as a solve limits them for each batch."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def allowed_threads(most: int) -> int:
    """The user's limit, whether `OMP_NUM_THREADS` or threadpoolctl has set it, up to `most`."""
    return min(max((library["num_threads"] for library in _libraries().info()), default=most), most)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last thread to leave restores the user's."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
