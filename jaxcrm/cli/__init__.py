"""The `jaxcrm` command, and its cache."""

from collections.abc import Sequence

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> None:
    from . import commands  # `import jaxcrm` needs the cache alone

    commands.main(argv)
