"""Estimators and controllers."""

from ..models._dzw import EvaluatedDzw
from ._dynamics import UnitDynamics
from ._estimator import Estimator
from ._goal import ControlGoal
from ._kalman import KalmanFilter
from ._lpv import ScheduledController
from ._mpc import PredictiveController
from ._pid import PIDController, PIDGains
from ._region import ControlRegion
from ._sensors import Sensors

# Every class that may stand in a saved estimator or controller. Files name them, so for ever.
SAVED = (
    ControlGoal,
    ControlRegion,
    Estimator,
    EvaluatedDzw,
    KalmanFilter,
    PIDController,
    PIDGains,
    PredictiveController,
    ScheduledController,
    Sensors,
    UnitDynamics,
)
