"""A C source file and its header. docs/export.md describes their interface."""

import dataclasses
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from string import Template
from types import MappingProxyType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...._errors import LfrzooError
from ....analysis._matrices import operating_point
from ....models._scaling import Channel, Scaling
from .._source import channel_lines, external_prefix, identifier

DTYPES = {"double": np.float64, "single": np.float32}

# The bits that a controller's `status` returns, the lowest first.
FLAGS = ("rejected", "limited", "unfinished", "outside")


class Ports(NamedTuple):
    """The channels in each array that the C functions take, in the order of their arguments.

    A channel's `offset` is its typical value. A model has no `init`, and `start` is its state.
    Only a controller has `settings`, with their first values, and a `status`.
    """

    start: Mapping[str, Sequence[Channel]]
    inputs: Mapping[str, Sequence[Channel]]
    outputs: Mapping[str, Sequence[Channel]]
    settings: Mapping[str, Sequence[tuple[Channel, float]]] = MappingProxyType({})
    status: Mapping[str, Sequence[Channel]] = MappingProxyType({})


@dataclasses.dataclass(frozen=True)
class Program:
    """The parts of both files, for any name and precision.

    In them `$n` is the prefix of functions and arrays, `$N` that of macros, `$real` the floating
    type and `$f` the suffix of its literals and of its functions in math.h.
    """

    kind: str
    scaling: Scaling
    sizes: dict[str, int]
    ports: Ports
    declarations: Sequence[str]
    definitions: Sequence[str]

    def source(self, path: Path, precision: str) -> str:
        # It repeats the interface, since an #include would make code of the file's name.
        parts = ["#include <math.h>", *self.interface(), *self.definitions]
        return self.text(parts, path, precision)

    def header(self, path: Path, precision: str) -> str:
        parts = ["#ifndef ${N}_H_INCLUDED\n#define ${N}_H_INCLUDED", *self.interface()]
        if (long := identifier(path)) != external_prefix(path):
            names = dict.fromkeys(re.findall(r"\$\{n\}_(\w+)", "".join(self.declarations)))
            aliases = "".join(f"\n#define {long}_{name} ${{n}}_{name}" for name in names)
            parts.append(f"/* A linker need tell only 31 characters apart. */{aliases}")
        return self.text([*parts, "#endif"], path, precision)

    def interface(self) -> list[str]:
        """The sizes and declarations. They have C linkage also where C++ compiles the source."""
        macros = [f"#define ${{N}}_{size.upper()} {value}" for size, value in self.sizes.items()]
        if self.scaling.ts is not None:
            macros.append(f"#define ${{N}}_TS {float(self.scaling.ts)!r}$f")
        opening, closing = (f"#ifdef __cplusplus\n{text}\n#endif" for text in ('extern "C" {', "}"))
        return ["\n".join(macros), opening, *self.declarations, closing]

    def text(self, parts: Sequence[str], path: Path, precision: str) -> str:
        real, f = ("float", "f") if precision == "single" else ("double", "")
        names = {"n": external_prefix(path), "N": identifier(path).upper()}
        body = Template("\n\n".join(parts)).substitute(names, real=real, f=f)
        listed = "".join(f" * {line}\n" for line in channel_lines(self.scaling, "[{}]", 0))
        title = f"{self.kind.capitalize()} that lfrzoo exported, in the units of its training data."
        return f"/* {title}\n{listed} */\n\n{body}\n"


def channels(scaling: Scaling, group: str, suffix: str = "") -> list[Channel]:
    """The channels of u, d or y, at the operating point."""
    pairs = zip(getattr(scaling, group), operating_point(scaling, group).tolist(), strict=True)
    return [dataclasses.replace(c, name=c.name + suffix, offset=value) for c, value in pairs]


def numbered(name: str, count: int) -> list[Channel]:
    return [Channel(f"{name}[{i + 1}]") for i in range(count)]


def function(signature: str, statements: Sequence[str]) -> str:
    body = textwrap.indent("\n".join(statements), "    ")
    return f"{signature}\n{{\n{body}\n}}"


def unread(names: list[str]) -> str:
    """Keeps a C compiler from warning of those that the compiled code happens not to read."""
    return ", ".join(f"(void){name}" for name in names) + ";"


def rounded(tree: Any, precision: str) -> Any:
    """`tree` with its arrays in this precision, if they fit."""

    def convert(path: Any, leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        with np.errstate(over="ignore"):
            values = np.asarray(leaf).astype(DTYPES[precision])
        if (lost := np.isfinite(leaf) & ~np.isfinite(values)).any():
            raise LfrzooError(
                f"{jax.tree_util.keystr(path).lstrip('.')} reaches {np.abs(leaf)[lost].max():.3g}, "
                "too large for this precision; export in double precision, or change the units "
                "of the data"
            )
        return values

    return jax.tree.map_with_path(convert, tree)
