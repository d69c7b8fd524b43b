"""Learn control-ready LPV models in linear fractional representation from input-output data."""

import importlib.metadata

from . import plots as plots
from . import systems as systems
from . import zoo as zoo
from ._errors import LfrzooError as LfrzooError
from ._errors import LfrzooWarning as LfrzooWarning
from .control import *  # noqa: F403
from .data import *  # noqa: F403
from .data._dataset import Dataset as Dataset
from .data._scores import bfr as bfr
from .data._scores import nrmse_fit as nrmse_fit
from .data._scores import rmse as rmse
from .io import *  # noqa: F403
from .io._model_file import load as load
from .io._model_file import save as save
from .io._registry import register as register
from .models._dzw import AbstractDzw as AbstractDzw
from .models._dzw import CayleyDzw as CayleyDzw
from .models._dzw import MatrixDzw as MatrixDzw
from .models._dzw import WellPosedDzw as WellPosedDzw
from .models._lfr import SelfScheduledLFR as SelfScheduledLFR
from .models._lpvss import LPVStateSpace as LPVStateSpace
from .models._lti import LinearStateSpace as LinearStateSpace
from .models._model import AbstractModel as AbstractModel
from .models._model import Simulation as Simulation
from .models._nllfr import NonlinearLFR as NonlinearLFR
from .models._plant import LFRPlant as LFRPlant
from .models._scaling import Channel as Channel
from .models._scaling import Scaling as Scaling
from .models._scheduler import AbstractScheduler as AbstractScheduler
from .models._scheduler import LinearTanhScheduler as LinearTanhScheduler
from .models._scheduler import ResNetScheduler as ResNetScheduler
from .models._subnet import LPVSubnet as LPVSubnet
from .report._page import report as report
from .training._compare import Comparison as Comparison
from .training._compare import compare as compare
from .training._fit import fit as fit
from .training._gradient_stages import LBFGS as LBFGS
from .training._gradient_stages import Adam as Adam
from .training._gradient_stages import OptaxStage as OptaxStage
from .training._gradient_stages import OptimistixStage as OptimistixStage
from .training._identify import identify as identify
from .training._levenberg_marquardt import LevenbergMarquardt as LevenbergMarquardt
from .training._levenberg_marquardt import ObserverContinuation as ObserverContinuation
from .training._predict import estimate_x0 as estimate_x0
from .training._predict import predict as predict
from .training._result import FitResult as FitResult
from .training._sections import Sections as Sections

__version__ = importlib.metadata.version("lfrzoo")
