"""The C that gives a program FMI's functions: a few definitions here, and the rest in two files."""

from collections.abc import Iterable
from pathlib import Path

from .._c._program import Program
from .._compiler import table
from ._variables import Variables


def wrapper(program: Program, variables: Variables, guid: str, ts: float) -> list[str]:
    """The parts of the source file, with the placeholders of `Program`."""
    first, ports = variables.first, program.ports
    readable = first["input"] | first["tunable"] | first["fixed"]

    def pointers(places: dict[str, int], arguments: Iterable[str]) -> str:
        return ", ".join(f"v + {places[argument]}" for argument in arguments)

    if "x" in ports.start:
        state, start = "$real State[${N}_NX]", f"memcpy(state, v + {readable['x']}, sizeof(State))"
    else:
        state = "${n}_state State[1]"
        start = f"${{n}}_init(state, {pointers(readable, ports.start)})"
    signals = pointers(readable, ports.inputs), pointers(first["output"], ports.outputs)
    macros = {
        "GUID": f'"{guid}"',
        "SAMPLE_TIME": repr(ts),
        **{f"{kind.upper()}_COUNT": variables.count(kind) for kind in first},
        "LOOK_AHEAD(v)": f"(v[{readable['look_ahead']}] != 0)" if "look_ahead" in readable else 0,
        "START(state, v)": start,
        "STEP(state, v)": f"${{n}}_step(state, {', '.join(signals)})",
    }
    if ports.settings:
        places = first["input"] | first["output"]
        macros |= {f"AT_{a.upper()}": places[a] for a in ("y", "u", "override", "applied", "flags")}
        macros["SETTINGS(v)"] = f"{{{pointers(readable, ports.settings)}}}"
        macros["STATUS(state, v)"] = f"${{n}}_status(state, {pointers(places, ports.status)})"
    values = [repr(float(value)).replace("inf", "HUGE_VAL") for *_, value in variables.all]
    types, functions = (
        Path(__file__).with_name(name).read_text(encoding="ascii").strip()
        for name in ("types.h.in", "functions.c.in")
    )
    return [
        types,
        *program.interface(),
        "\n".join(f"#define {name} {value}" for name, value in macros.items()),
        f"typedef {state};",
        table("double", "start_values", values),
        functions,
    ]
