"""modelDescription.xml."""

from collections.abc import Sequence
from xml.etree import ElementTree as tree

from .._c._program import Program
from ._variables import Variables

_ABILITIES = """canHandleVariableCommunicationStepSize canNotUseMemoryManagementFunctions
    canGetAndSetFMUstate canSerializeFMUstate""".split()


def model_description(
    program: Program, variables: Variables, name: str, guid: str, ts: float, sources: Sequence[str]
) -> bytes:
    timing = f"{ts:.9g} s" + (", since its own is not known" if program.scaling.ts is None else "")
    root = tree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=f"{program.kind.capitalize()} from lfrzoo, with a sample time of {timing}",
        generationTool="lfrzoo",
        variableNamingConvention="flat",
    )
    add = tree.SubElement
    interface = add(root, "CoSimulation", dict.fromkeys(_ABILITIES, "true"), modelIdentifier=name)
    _fill(add(interface, "SourceFiles"), "File", "name", sources)
    if units := sorted({channel.unit for _, channel, _ in variables.all} - {""}):
        _fill(add(root, "UnitDefinitions"), "Unit", "name", units)
    add(root, "DefaultExperiment", startTime="0", stopTime=repr(1000 * ts), stepSize=repr(ts))
    listed = add(root, "ModelVariables")
    for reference, (kind, channel, start) in enumerate(variables.all):
        variable = add(listed, "ScalarVariable", name=channel.name, valueReference=str(reference))
        signal = kind in ("input", "output")
        variable.set("causality", kind if signal else "parameter")
        variable.set("variability", "continuous" if signal else kind)
        real = add(variable, "Real", {"unit": channel.unit} if channel.unit else {})
        real.set("nominal", repr(float(channel.scale)))
        if kind != "output":
            real.set("start", repr(float(start)).replace("inf", "INF"))
    outputs = [str(i) for i, (kind, *_) in enumerate(variables.all, 1) if kind == "output"]
    structure = add(root, "ModelStructure")
    for part in ("Outputs", "InitialUnknowns"):
        _fill(add(structure, part), "Unknown", "index", outputs)
    tree.indent(root)
    return tree.tostring(root, "UTF-8", xml_declaration=True)


def _fill(parent: tree.Element, tag: str, attribute: str, values: Sequence[str]) -> None:
    parent.extend([tree.Element(tag, {attribute: value}) for value in values])
