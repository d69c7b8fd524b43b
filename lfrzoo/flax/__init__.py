"""lfrzoo's modules as Flax NNX layers, and Flax networks as schedulers. Needs the extra `flax`."""

from .._errors import require

require("flax.nnx", "flax", "lfrzoo.flax")

from ._layers import LFR, Layer  # noqa: E402
from ._scheduler import NetworkScheduler  # noqa: E402

__all__ = ["LFR", "Layer", "NetworkScheduler"]
