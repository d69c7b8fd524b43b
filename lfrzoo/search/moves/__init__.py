"""Each move reads the standings and proposes rivals. None decides anything, or removes a rival.

Those of `ASSUMPTIONS` propose the leader's hypothesis with one assumption about the rig made or
dropped. A look at the data only spares the race those that stand no chance.
"""

from . import delay, drift, feedback, feedforward, integrators, rest, sensor

ASSUMPTIONS = tuple(
    move.propose for move in (sensor, delay, feedforward, feedback, rest, drift, integrators)
)
