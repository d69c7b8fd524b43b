"""The variables of a unit. Their places in one list are FMI's value references."""

import dataclasses
import re

from ....models._scaling import Channel
from .._c._program import FLAGS, Ports


class Variables:
    """The inputs, the tunable parameters, those that only a start reads, and the outputs.

    Attributes:
        all: The kind, the channel and the start value of each, with names that FMI admits.
        first: For each kind, where each argument of the C functions begins.
    """

    def __init__(self, ports: Ports):
        inputs, outputs = dict(ports.inputs), dict(ports.outputs)
        fixed = {name: c for name, c in ports.start.items() if name not in ports.inputs}
        tunable = {name: [c for c, _ in pairs] for name, pairs in ports.settings.items()}
        starts = {id(c): value for pairs in ports.settings.values() for c, value in pairs}
        if ports.settings:
            applied = [dataclasses.replace(c, name=f"{c.name}_applied") for c in outputs["u"]]
            inputs |= {"override": [Channel("override")], "applied": applied}
            outputs |= {**ports.status, "flags": [*map(Channel, FLAGS)]}
        # An estimator is in no loop, and a model without inputs has nothing to wait for.
        if ports.settings or ("x" in ports.start and any(inputs.values())):
            fixed["look_ahead"] = [Channel("look_ahead", offset=1.0)]
        groups = {"input": inputs, "tunable": tunable, "fixed": fixed, "output": outputs}
        self.first: dict[str, dict[str, int]] = {kind: {} for kind in groups}
        listed: list[tuple[str, str, Channel]] = []
        for kind, arguments in groups.items():
            for argument, channels in arguments.items():
                self.first[kind][argument] = len(listed)
                listed += [(kind, argument, channel) for channel in channels]
        # Importers have a variable `time` of their own. The user's signals choose first.
        taken, names = {"time"}, {}
        signals = {*ports.inputs, *ports.start, *ports.outputs}
        for i in sorted(range(len(listed)), key=lambda i: listed[i][1] not in signals):
            names[i] = plain(listed[i][2].name) or listed[i][1]
            while names[i] in taken:
                names[i] += "_"
            taken.add(names[i])
        self.all: list[tuple[str, Channel, float]] = []
        for i, (kind, _, c) in enumerate(listed):
            renamed = dataclasses.replace(c, name=names[i], unit=plain(c.unit))
            self.all.append((kind, renamed, starts.get(id(c), c.offset)))

    def count(self, kind: str) -> int:
        return sum(own == kind for own, *_ in self.all)


def plain(text: str) -> str:
    """With a space for each character that XML or FMI does not admit in a name."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text).strip()
