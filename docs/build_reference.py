"""Write `api.md` from the docstrings. Run `make docs`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxcrm
import jaxcrm.demo
import jaxcrm.plotting
import jaxcrm.sklearn
from jaxcrm.mixtures.families import abilities
from jaxcrm.processes.base import Process

MODULES = (
    jaxcrm,
    jaxcrm.distributions,
    jaxcrm.inference,
    jaxcrm.mixtures,
    jaxcrm.factors,
    jaxcrm.species,
    jaxcrm.sklearn,
    jaxcrm.plotting,
    jaxcrm.demo,
)
# Users get these from functions, and do not make them.
RESULTS = (
    jaxcrm.Posterior,
    jaxcrm.inference.Result,
    jaxcrm.factors.Fit,
    jaxcrm.factors.Summary,
    jaxcrm.mixtures.Fit,
    jaxcrm.mixtures.State,
    jaxcrm.species.Survey,
)


def public_objects() -> Iterator[tuple[str, Any]]:
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return re.sub(r"<class '.*?(\w+)'>", r"\1", str(inspect.Signature(bare)))


def _markdown(docstring: str) -> str:
    text, *sections = re.split(r"^(\w+):\n", inspect.cleandoc(docstring), flags=re.MULTILINE)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(body).strip()
        if title == "Example":
            text += f"```pycon\n{body}\n```\n\n"
        elif title == "Returns":
            text += f"Returns: {body}\n\n"
        else:
            items = re.sub(r"^(\S+): ", r"- `\1`: ", body, flags=re.MULTILINE)
            text += f"{title}:\n\n{items}\n\n"
    return text.strip()


def _members(cls: type) -> Iterator[str]:
    for name, member in vars(cls).items():
        if (
            name.startswith("_")
            or not isinstance(member, property | classmethod)
            and not callable(member)
        ):
            continue
        member = getattr(cls, name)
        if (
            member.__doc__
            and "numpyro" not in (inspect.getdoc(member) or "")
            and name not in ("count", "index")
        ):
            call = "" if isinstance(member, property) else _signature(member)
            yield f"- `{name}{call}`: {' '.join(member.__doc__.split())}"


def _entry(title: str, value: Any) -> str:
    parts = [f"## {title}"]
    bases = getattr(value, "__bases__", ())
    for one in (value, *(base for base in bases if base in vars(abilities).values())):
        parts += [_markdown(one.__doc__), "\n".join(_members(one)) if inspect.isclass(one) else ""]
    return "\n\n".join(filter(None, parts))


def render() -> str:
    entries = ["# API reference\n\nBuilt from the docstrings by `make docs`."]
    entries.append(_entry("Methods of every process", Process))
    for name, value in public_objects():
        constructor = inspect.isclass(value) and not issubclass(value, tuple)
        call = _signature(value.__init__ if constructor else value)
        call = "" if value in RESULTS else call
        entries.append(_entry(f"`{name}{call.replace('(*args, **kwargs)', '()')}`", value))
    return "\n\n".join(entries) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render())
