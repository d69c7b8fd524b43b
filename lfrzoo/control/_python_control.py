"""A controller as a python-control system."""

from typing import Any

import jax
import numpy as np

from .._precision import in_float64
from ..analysis._python_control import labels, python_control
from ._plants import at_rest, compiled_step


@in_float64
def controller_system(controller: Any, name: str | None) -> Any:
    """Inputs are the set points, then y, then d; outputs are u.

    python-control starts every state at zero. So the first state says whether the controller has
    started, and until then it starts from rest at the outputs that it is given.
    """
    scaling, step = controller.scaling, compiled_step(controller)
    ny, middle = len(scaling.y), [scaling.offsets(group) for group in "uyd"]
    # The goal is no state here, for its infinite limits would upset python-control's solvers.
    leaves, structure = jax.tree.flatten(controller.init(*middle)._replace(goal=None))
    ends = np.cumsum([leaf.size for leaf in leaves])

    @in_float64
    def sample(x: Any, inputs: Any) -> tuple[np.ndarray, np.ndarray]:
        reference, y, d = np.split(np.asarray(inputs, np.float64), [ny, 2 * ny])
        if x[0]:
            parts = np.split(np.asarray(x[1:], np.float64), ends[:-1])
            pairs = zip(parts, leaves, strict=True)
            shaped = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in pairs]
            state = jax.tree.unflatten(structure, shaped)._replace(goal=controller.goal)
        else:
            state = controller.init(at_rest(controller, y, d)[1], y, d)
        state, u = step(state, reference, y, d)
        parts = map(np.ravel, jax.tree.leaves(state._replace(goal=None)))
        return np.concatenate([[1.0], *parts]), np.array(u)

    y, d, u = labels(*([c.name for c in group] for group in (scaling.y, scaling.d, scaling.u)))
    references = labels([*y, *d, *u], [name + "_reference" for name in y])[1]
    return python_control().nlsys(
        lambda t, x, inputs, params: sample(x, inputs)[0],
        lambda t, x, inputs, params: sample(x, inputs)[1],
        inputs=[*references, *y, *d],
        outputs=u,
        states=1 + int(ends[-1]),
        dt=scaling.ts or True,
        name=name,
    )
