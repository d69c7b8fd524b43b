"""The search over structures and starts. `_policy` has its numbers.

It goes in rounds. Each round depends only on the outcomes of the earlier ones, and each start has
its own seed, so the result does not depend on the executor, as long as the budget holds.
"""

import dataclasses
import itertools
import math
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import LfrzooError
from ..training._train import Stop, one_blas_thread
from ..training.stages._stage import Reason
from . import _policy as policy
from ._constraints import Constraint, NoFeedthrough
from ._estimates import estimators
from ._large import ModalStart, Orders
from ._linear_start import LinearStart
from ._outcome import Outcome
from ._pool import Pool
from ._retime import Retime
from ._start import Start
from ._structure import LARGEST_DENSE, Space, Structure
from ._task import Task
from .families.lti import FAMILY as LINEAR

# The constraints of one kind of model, such as the kind with integrators.
Kind = tuple[Constraint, ...]


class Search:
    """All that was tried for one task, in order."""

    def __init__(self, space: Space, task: Task, pool: Pool, seed: int, starts: int | None):
        self.space, self.task, self._pool, self._seed = space, task, pool, seed
        self._once = starts is not None and not space.free
        self._count = starts or policy.starts(task)
        self._turns: Counter[Structure] = Counter()
        self._serial = itertools.count()
        self._idle, self._record, self._rounds = 0, np.inf, 0
        self._sizes: set[int] = set()
        self.kinds: list[Kind] = []
        self.tried: list[tuple[Any, Outcome | BaseException]] = []

    def outcomes(self, linear: bool | None = None, kind: Kind | None = None) -> list[Outcome]:
        return [
            o
            for _, o in self.tried
            if isinstance(o, Outcome)
            and linear in (None, o.structure.family.linear)
            and kind in (None, o.structure.constraints)
        ]

    def best(self, linear: bool | None = None, kind: Kind | None = None) -> Outcome:
        return policy.best(self.outcomes(linear, kind), self.task)

    @property
    def large(self) -> bool:
        """Whether the best model has too many states for a dense Jacobian."""
        return self.best().structure.large

    def _run(self, starts: Sequence[Any], stop: Stop | None = None) -> None:
        task = dataclasses.replace(self.task, stop=stop) if stop else self.task
        results = self._pool.run(starts, task)
        self.tried += [(s, r) for s, r in zip(starts, results, strict=True) if r is not None]

    def find_linear(self, kinds: list[Kind], delay: tuple[int, ...], *, required: bool) -> None:
        """Linear models of the first kind, and of the others if the poles point to integrators."""
        self.kinds, blank = kinds, Structure(self.space.family.base, 0, delay=delay)
        self._orders(dataclasses.replace(blank, constraints=kinds[0]), required)
        length = max(track.length for track in self.task.plain.train.tracks)
        gaps = [np.abs(1 - np.linalg.eigvals(o.model.A)).min() for o in self.outcomes()]
        # Of many poles, one is often near 1 by chance.
        if gaps and not self.large and np.median(gaps) * length * policy.INTEGRATOR_SHARE < 1:
            for kind in kinds[1:]:
                self._orders(dataclasses.replace(blank, constraints=kind), False)
        if required and not self.outcomes():
            if self.task.stop.pressed.is_set():
                raise KeyboardInterrupt
            error = self.tried[0][1]
            assert isinstance(error, BaseException)
            raise LfrzooError(
                f"every start failed, the first with {error!r}; if an executor ran them, check "
                "that its workers have this version of lfrzoo"
            ) from error

    def extend(self) -> None:
        """Linear models of rising order, until more states stop helping."""
        if "nx" in self.space.fixed or not self.outcomes(True, self.kinds[0]):
            return
        stop, ladder = self.task.stop, LINEAR.sizes["nx"]
        share = 1 if self.space.family.linear else policy.LINEAR_SHARE
        deadline = time.time() + share * (stop.deadline - time.time())
        while time.time() < deadline and not stop.reason():
            best = self.best(True, self.kinds[0]).structure
            dense = [o for o in self.outcomes(True, self.kinds[0]) if o.start != ModalStart.label]
            size = max((o.structure.own for o in dense), default=ladder[-1])
            if (
                best.own < size - 1
                or size >= ladder[-1]
                or best.own < best.nx
                or size in self._sizes
            ):
                return
            self._sizes.add(size)
            self._orders(dataclasses.replace(best, nx=0), False, size, Stop(deadline, stop.pressed))

    def _orders(
        self, blank: Structure, required: bool, before: int = 0, stop: Stop | None = None
    ) -> None:
        """The next few orders above `before`, or those up to the order that the user gave."""
        task, fixed, kind = self.task, self.space.fixed.get("nx"), blank.constraints
        if task.stop.reason() and not required:
            return
        if blank.family == LINEAR:  # The modal form is one of discrete time.
            if not before and self._high_orders(blank, required):
                return
            if task.stop.reason() and self.outcomes():
                return
            if fixed and fixed + blank.own > LARGEST_DENSE:  # The other states are grown.
                fixed = LINEAR.sizes["nx"][-1] - blank.own
        tracks = blank.family.even(task.data(blank).train.tracks, task.wiring)
        for constraint in kind:
            tracks = constraint.tracks(tracks)
        with one_blas_thread():
            sources = estimators(tracks, task.objective, direct=NoFeedthrough() not in kind)
        extra, final = -blank.own, self.space.family.linear
        size = fixed - extra if fixed else before + policy.ORDERS_AT_ONCE
        self._run(
            [
                LinearStart(
                    dataclasses.replace(blank, nx=order + extra),
                    [blank.family.guess(source(order)) for source in sources],
                    size,
                    final,
                    required=required and order == size,
                )
                for order in ([size] if fixed and final else range(size, before, -1))
            ],
            stop,
        )

    def _high_orders(self, blank: Structure, required: bool) -> bool:
        """Linear models of high order, if asked for or promising. Returns whether they suffice."""
        most, before = self.space.fixed.get("nx", np.inf) + blank.own, len(self.tried)
        with one_blas_thread():
            orders = Orders(self.task, blank)
            if self.space.family.linear and LARGEST_DENSE < most < np.inf:
                self._run(orders.given(most, required))
                return True
            # With no input, many undamped modes can replay the harmonics of a limit cycle.
            if not ((self.task.wiring.nu or self.space.family.linear) and orders.promising(most)):
                return False
            self._run(orders.starts(most, required))
        found = [o for _, o in self.tried[before:] if isinstance(o, Outcome)]
        small = min((o.val for o in found if o.structure.own in LINEAR.sizes["nx"]), default=np.inf)
        if found and min(o.val for o in found) < policy.DECISIVE * small:
            return True
        if not (self.space.family.linear or self.task.stop.reason()):
            del self.tried[before:]
        return False

    def retimed(self, outcome: Outcome) -> Outcome | None:
        """`outcome` at the delays that suit it best, if those are others."""
        if outcome.structure.large:
            return None
        before = len(self.outcomes())
        self._run([Retime(outcome)])
        return self.outcomes()[-1] if len(self.outcomes()) > before else None

    def adopt(self, outcome: Outcome) -> None:
        """Train a model of another search by this one's objective."""
        self._run([self._start(outcome.structure, outcome)])

    def _bases(self, nx: float, kind: Kind) -> list[Outcome]:
        """The linear models to start from: the smallest that is nearly the best, and the best."""
        fitting = [o for o in self.outcomes(True, kind) if o.structure.nx <= nx]
        if not fitting:
            return []
        if (ranked := policy.best(fitting, self.task)).structure.large:
            return [ranked, ranked]  # The modes that it lacks would cost too much to learn later.
        best = min(fitting, key=lambda o: o.val)
        near = [o for o in fitting if o.val <= policy.NEARLY_BEST * best.val]
        # One state cannot oscillate, and a strong nonlinearity can hide that it should.
        near = [o for o in near if o.structure.nx > 1] or near
        small = min(near, key=lambda o: o.structure.nx)
        return [small, max(small, best, key=lambda o: o.structure.nx)]

    def _fresh(self, structure: Structure, share: float = 1.0) -> list[Start]:
        starts, bases = [], self._bases(structure.nx, structure.constraints)
        count = 1 if structure.large and not self._once else self._count
        for _ in range(math.ceil(share * count) if bases else 0):
            recipe = policy.recipe(self._turns[structure], self.task, bases[0])
            self._turns[structure] += 1
            starts.append(self._start(structure, bases[recipe.larger_base], *recipe[1:]))
        return starts

    def _start(self, structure: Structure, parent: Outcome, *options: Any) -> Start:
        seed = self._seed, next(self._serial)
        return Start(structure, parent, seed, *options, latest=self.task.stop.deadline)

    def _first_round(self) -> list[list[Start]]:
        shares: dict[Structure, float] = {}
        for kind in dict.fromkeys(o.structure.constraints for o in self.outcomes(True)[::-1]):
            if self.best(True, kind).val > policy.RIVAL * self.best(True).val:
                continue
            orders = [o.structure.nx for o in self._bases(np.inf, kind)]
            enough = policy.ROUGH * self.task.wiring.ny * (not self.task.objective.predicts)
            rough = [o.structure.nx for o in self.outcomes(True, kind) if o.val < enough]
            rough = min(nx for nx in (*rough, orders[0]) if nx > 1 or nx == orders[0])
            wishes = policy.first_structures(rough, *orders)
            if orders[0] > LARGEST_DENSE:
                wishes = [(sizes, 1.0) for sizes in policy.large_structures(orders[0])]
            for sizes, share in wishes:
                structure = self.space.nearest(self.best(True, kind).structure, **sizes)
                shares[structure] = max(share, shares.get(structure, 0))
        return [self._fresh(structure, share) for structure, share in shares.items()]

    def _next_round(self, leader: Outcome, *, grow: bool, done: bool) -> list[list[Start]]:
        """Continue, restart, shrink and grow the leader. If it is `done`, only shrink it."""
        now = leader.structure
        smaller = [s for s in self.space.neighbours(now, -1) if not self._turns[s]]
        if done:
            return [self._fresh(s, policy.SMALLER_SHARE) for s in smaller]
        batches = [self._fresh(now), *(self._fresh(s, policy.SMALLER_SHARE) for s in smaller[:1])]
        for larger in self.space.neighbours(now, +1):
            grown = [self._start(larger, leader)] if grow else []
            enough = grow and now.family.roomy
            batches.append(grown if enough else grown + self._fresh(larger, policy.LARGER_SHARE))
        unfinished = leader.status[-1].reason == "max_steps"
        return [[self._start(now, leader)], *batches] if unfinished else batches

    def find_nonlinear(self, pause: float, *, retime: bool) -> Reason | None:
        """Rounds for as long as they help. Returns why they ended, or `None` at time `pause`."""
        while self._rounds < policy.MOST_ROUNDS:
            if not self._rounds:
                batches = self._first_round()
            elif self._once or not (found := self.outcomes(False)):
                return "converged"
            else:
                leader, least = self.best(False), policy.uncertainty(found, self.task)
                improved = leader.val < self._record * (1 - max(least, policy.LEAST_GAIN))
                if improved and retime and any(leader.structure.delay):
                    leader = self.retimed(leader) or leader
                self._idle = 0 if improved else self._idle + 1
                self._record = leader.val if improved else self._record
                done = leader.independent > policy.WHITE or leader.val < policy.EXACT
                if self._idle >= policy.idle_rounds(self.task, self.best(), done=done):
                    return "converged"
                batches = self._next_round(leader, grow=self._idle == 0, done=done)
            # Different structures come first, so that they compile side by side.
            starts = [s for group in itertools.zip_longest(*batches) for s in group if s]
            stop = self.task.stop
            # A large start would use up any time, which its last training needs more.
            end = stop.deadline + self.task.overtime * (not self.large)
            self._run(starts, Stop(end if self._once else min(pause, end), stop.pressed))
            # A first round that the pause has left with nothing is run again.
            paused = time.time() > pause and not self._once
            self._rounds += bool(self._rounds or self.outcomes(False) or not paused)
            if paused and not stop.reason():
                return None
            if reason := self.task.stop.reason():
                return reason
        return "converged" if self._once else "max_steps"
