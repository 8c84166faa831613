"""The `jaxcrm` command, and its cache."""

from .commands import main

__all__ = ["main"]
