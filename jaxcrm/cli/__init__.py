"""The `jaxcrm` command, and its cache."""

from collections.abc import Sequence

from .shell import die_of_ctrl_c_if_command

__all__ = ["main"]

die_of_ctrl_c_if_command()


def main(argv: Sequence[str] | None = None) -> None:
    from . import commands  # `import jaxcrm` needs the cache alone

    commands.main(argv)
