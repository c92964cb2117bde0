# The public names. Editors and mypy read their types here, and __init__.py their homes.

from dml_lightning.errors import (
    DivergedError as DivergedError,
    DmlError as DmlError,
    InputError as InputError,
    LabelWarning as LabelWarning,
)
from dml_lightning.app.jobs.job import Job as Job, Result as Result, train as train
from dml_lightning.labels.estimators.auto import Auto as Auto
from dml_lightning.labels.estimators.base import (
    Estimate as Estimate,
    Estimator as Estimator,
    differentiate as differentiate,
)
from dml_lightning.labels.estimators.conditional import Conditional as Conditional
from dml_lightning.labels.estimators.hedged import Hedged as Hedged
from dml_lightning.labels.estimators.localised import Localised as Localised
from dml_lightning.labels.estimators.pathwise import (
    NoLabels as NoLabels,
    Pathwise as Pathwise,
    PathwiseLikelihoodRatio as PathwiseLikelihoodRatio,
    Smoothed as Smoothed,
)
from dml_lightning.labels.estimators.score import (
    LikelihoodRatio as LikelihoodRatio,
    Malliavin as Malliavin,
)
from dml_lightning.labels.label_file import LabelFile as LabelFile, write_labels as write_labels
from dml_lightning.labels.labels import Labels as Labels
from dml_lightning.labels.sampling import (
    Antithetic as Antithetic,
    Independent as Independent,
    Sampling as Sampling,
    Sobol as Sobol,
)
from dml_lightning.labels.simulation import Simulation as Simulation
from dml_lightning.pricer.c_source import export_c as export_c
from dml_lightning.pricer.export import export_onnx as export_onnx
from dml_lightning.pricer.greeks import Greeks as Greeks
from dml_lightning.pricer.pricer import Pricer as Pricer
from dml_lightning.contracts.bridge import Bridge as Bridge
from dml_lightning.market.curves import Curve as Curve
from dml_lightning.models.base import (
    Dynamics as Dynamics,
    Gaussian as Gaussian,
    Grid as Grid,
    Step as Step,
)
from dml_lightning.models.brownian import (
    Bachelier as Bachelier,
    BlackScholes as BlackScholes,
)
from dml_lightning.models.cev import CEV as CEV
from dml_lightning.models.euler import Euler as Euler
from dml_lightning.models.heston import Heston as Heston
from dml_lightning.models.local_vol import LocalVol as LocalVol
from dml_lightning.models.merton import Merton as Merton
from dml_lightning.exercise.terms import Exercise as Exercise
from dml_lightning.contracts.asian import Asian as Asian
from dml_lightning.contracts.barrier import Barrier as Barrier
from dml_lightning.contracts.contract import Contract as Contract
from dml_lightning.contracts.scenario import Observation as Observation
from dml_lightning.contracts.autocall import Autocall as Autocall
from dml_lightning.contracts.payoff import FunctionPayoff as FunctionPayoff, Payoff as Payoff
from dml_lightning.contracts.max_call import MaxCall as MaxCall
from dml_lightning.contracts.options import (
    Digital as Digital,
    Portfolio as Portfolio,
    Vanilla as Vanilla,
)
from dml_lightning.product import Product as Product
from dml_lightning.inputs.domain import Domain as Domain
from dml_lightning.inputs.spots import (
    LognormalSpots as LognormalSpots,
    NormalSpots as NormalSpots,
    Spots as Spots,
    UniformSpots as UniformSpots,
)
from dml_lightning.simulation.paths import Paths as Paths
from dml_lightning.simulation.properties import Properties as Properties
from dml_lightning.training.data import (
    FileData as FileData,
    LabelData as LabelData,
    SimulatedData as SimulatedData,
)
from dml_lightning.training.fit import fit as fit
from dml_lightning.training.loss import Loss as Loss
from dml_lightning.training.model import Model as Model, ModuleModel as ModuleModel
from dml_lightning.training.module import DifferentialModule as DifferentialModule
from dml_lightning.training.optimizers.settings import (
    Adam as Adam,
    GaussNewton as GaussNewton,
    Soap as Soap,
    TorchOptimizer as TorchOptimizer,
)
from dml_lightning.training.pilot import pilot_search as pilot_search
from dml_lightning.training.terms.base import LossTerm as LossTerm
from dml_lightning.training.terms.built_in import (
    DeltaError as DeltaError,
    GammaError as GammaError,
    NegativeGamma as NegativeGamma,
    PriceError as PriceError,
)
from dml_lightning.validation.audit import Audit as Audit, audit as audit
from dml_lightning.validation.evaluation import rmse as rmse
from dml_lightning.validation.reference import Truth as Truth, true_values as true_values
from dml_lightning.validation.report import Report as Report, assess as assess
