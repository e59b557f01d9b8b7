"""Let threads use the package one at a time.

Pyomo, CasADi's symbols, Matplotlib's settings, `sys.path` and the warning filters belong to the whole
process, and a solve uses or changes them all. So every public function takes one lock.
"""

import gc
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_SECONDS_BETWEEN_LOOKS = 0.02
_SECONDS_BEFORE_FORK = 5.0
# The package's lock is re-entrant, because a model or a progress callback may call the package too.
_turn = threading.Condition()


def with_package_lock(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Wrap a function to run holding a global lock, so that one thread at a time uses the package."""

    @wraps(function)
    def call_holding_lock(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        with _turn:
            return function(*arguments, **keywords)

    return call_holding_lock


def release_lock_until(is_ready: Callable[[], bool]) -> None:
    """Wait until `is_ready()`, releasing the package's lock meanwhile so that other threads can work."""
    with _turn:
        while not is_ready():
            _turn.wait(_SECONDS_BETWEEN_LOOKS)


def _lock_before_fork() -> None:
    """Take the package's lock before a fork, so that no other thread is inside CasADi at that moment.

    The child could never free CasADi's own locks. The wait is limited, because the other thread may itself be
    waiting for this fork.
    """
    _turn.acquire(timeout=_SECONDS_BEFORE_FORK)


def _unlock_after_fork() -> bool:
    """Release the package's lock after a fork, and say whether the forking thread held it."""
    with suppress(RuntimeError):
        _turn.release()
        return True
    return False


def _free_locks_in_child() -> None:
    """In a newly forked child, make sure that no lock is left held, which would block the child for ever.

    If the forking thread held the package's lock, it releases it. Otherwise another thread held it, which
    does not exist in the child, so the lock is replaced by a new one.
    """
    global _turn
    if _unlock_after_fork():
        return
    _turn = threading.Condition()
    # In Python 3.11 a cached property holds one lock for all instances while it computes, so a thread that is
    # gone may have left that locked too.
    for candidate in gc.get_objects():
        if type(candidate) is cached_property and "lock" in vars(candidate):
            vars(candidate)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock_before_fork, after_in_parent=_unlock_after_fork, after_in_child=_free_locks_in_child
    )
