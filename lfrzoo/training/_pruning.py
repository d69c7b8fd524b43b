"""Bringing groups to zero exactly, where the group penalty alone only brings them near.

A model can spread one task over several states or variables, and no small step then frees one of
them. So the weakest groups are also pressed out in turn, while the others take over.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from ..simulation._stream import Matrix
from ._groups import Group
from ._problem import GroupPenalty, Iterate, Problem
from ._train import Stop, train
from .stages._levenberg_marquardt import LevenbergMarquardt

_BACKGROUND = 0.1  # The penalty on all groups meanwhile, in prices. It fixes the states' scales.
_PRESSURES = (3, 30, 300)  # On the one group, in prices.
_PRESS, _SETTLE = LevenbergMarquardt(6, 1e-2), LevenbergMarquardt(40, 1e-2)
_TRIES = 2  # Groups of one kind that must stay, before the stronger ones are taken to.
_MOST_FOR_NEWTON = 2500


class Pruning:
    """Removes each group that lowers the cost by less than `penalty.weight`, its price.

    `whole` marks all the values of each group, also those that the penalty leaves out.
    """

    def __init__(
        self,
        problem: Problem,
        iterate: Iterate,
        groups: Sequence[Group],
        penalty: GroupPenalty,
        whole: Matrix,
        stop: Stop,
    ):
        self._groups, self._whole, self._price, self._stop = groups, whole, penalty.weight, stop
        self._penalty = penalty._replace(weight=_BACKGROUND * penalty.weight)
        self._problem = dataclasses.replace(problem, groups=self._penalty, val=None)
        self.iterate = iterate
        self.gone: list[Group] = []

    def run(self, sizes: dict[str, int]) -> None:
        """`sizes` counts the states and the variables, of which one each must stay."""
        newton = len(self.iterate.theta) <= _MOST_FOR_NEWTON
        if newton:
            self.iterate = self._trained(self._problem, self.iterate, _SETTLE)
        # Inputs come last: with zeros held there, the states could no longer change places.
        for phase in ((["state"], ["variable"]), (["x", "u", "d"],)):
            failed: list[list[str]] = []
            for kinds in itertools.cycle(phase):
                if kinds in failed:
                    break
                before, size = len(self.gone), sizes.get(kinds[0])
                for retrain in (False, True) if newton else (False,):
                    self._thin(kinds, size, retrain=retrain)
                failed = [*failed, kinds] if len(self.gone) == before else [kinds]

    def _thin(self, kinds: Sequence[str], size: int | None, *, retrain: bool) -> None:
        stayed: list[int] = []
        while left := [i for i in self._weakest(kinds) if i not in stayed]:
            last = sum(kind in kinds for kind, _ in self.gone) + 1 == size
            if last or (retrain and (len(stayed) == _TRIES or self._stop.reason())):
                return
            if not self._remove(left[0], retrain=retrain):
                stayed.append(left[0])

    def _weakest(self, kinds: Sequence[str]) -> list[int]:
        norms = self._penalty.norms(self.iterate.theta[: self._problem.gain.start])
        own = [(i, self._groups[i]) for i in np.argsort(norms)]
        return [i for i, group in own if group[0] in kinds and group not in self.gone]

    def _remove(self, i: int, *, retrain: bool) -> bool:
        problem, trial, members = self._problem, self.iterate, self._penalty.members
        for pressure in _PRESSURES if retrain else ():
            # A norm is linear in its row's root, so this weighs the one group more.
            factors = np.where(np.arange(len(members)) == i, pressure / _BACKGROUND, 1)
            pressed = self._penalty._replace(members=members * factors[:, None] ** 2)
            trial = self._trained(dataclasses.replace(problem, groups=pressed), trial, _PRESS)
        theta = (
            trial.theta * np.r_[1 - self._whole[i], np.ones(len(trial.theta) - members.shape[1])]
        )
        trial = Iterate(problem.bounds.clip(theta) if problem.bounds else theta, trial.x0)
        held = dataclasses.replace(problem, freedom=problem.freedom * (1 - self._whole[i]))
        trial = self._trained(held, trial, _SETTLE) if retrain else trial
        if cheaper := held.cost(trial) < problem.cost(self.iterate) + self._price:
            self._problem, self.iterate = held, trial
            self.gone.append(self._groups[i])
        return cheaper

    def _trained(self, problem: Problem, start: Iterate, stage: LevenbergMarquardt) -> Iterate:
        run = train(problem, start, [stage], self._stop)
        if run.status[-1].reason == "interrupted":
            self._stop.pressed.set()
        return run.iterate
