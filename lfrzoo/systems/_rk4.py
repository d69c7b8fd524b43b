"""The classical Runge-Kutta method, which Diffrax does not ship."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax


class RK4(diffrax.AbstractSolver):
    """The classical fourth-order Runge-Kutta method, for fixed steps."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation
    )

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        control, middle = terms.contr(t0, t1), (t0 + t1) / 2

        def increment(t: Any, fraction: float, k: Any) -> Any:
            y = jax.tree.map(lambda y, k: y + fraction * k, y0, k)
            return terms.vf_prod(t, y, args, control)

        k1 = terms.vf_prod(t0, y0, args, control)
        k2 = increment(middle, 0.5, k1)
        k3 = increment(middle, 0.5, k2)
        k4 = increment(t1, 1.0, k3)
        y1 = jax.tree.map(lambda y, a, b, c, d: y + (a + 2 * (b + c) + d) / 6, y0, k1, k2, k3, k4)
        return y1, None, dict(y0=y0, y1=y1, k0=k1, k1=k4), None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)
