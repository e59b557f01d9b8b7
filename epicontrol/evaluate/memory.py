"""Keep Python's garbage collector from walking large expression trees again and again as they grow."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_ALLOCATIONS_BETWEEN_COLLECTIONS = 1_000_000


@contextmanager
def collect_garbage_rarely() -> Iterator[None]:
    """Make Python's garbage collector run far less often inside the block."""
    usual = gc.get_threshold()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        if usual[0] != _ALLOCATIONS_BETWEEN_COLLECTIONS:
            gc.set_threshold(*usual)
