"""Keeping autocast out of work whose rounding is accounted for."""

import contextlib
from collections.abc import Iterator

import torch

_KINDS = ("cpu", "cuda", "mps")


def autocasting() -> bool:
    """Whether any device would take products in half precision."""
    return any(map(torch.is_autocast_enabled, _KINDS))


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Also a decorator. Products in half precision would void the steps and the certificate."""
    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, _KINDS):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
