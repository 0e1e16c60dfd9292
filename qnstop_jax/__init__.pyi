from . import problems as problems
from .driver.minimize import minimize as minimize
from .driver.optimizer import Optimizer as Optimizer
from .driver.result import Result as Result
from .driver.scipy_method import scipy_method as scipy_method
from .driver.solve import solve as solve
from .methods.annealing import Annealing as Annealing
from .methods.direct import Direct as Direct
from .methods.interior_point import InteriorPoint as InteriorPoint
from .methods.pattern import PatternSearch as PatternSearch
from .methods.protocol import Method as Method
from .methods.protocol import static as static
from .methods.qnstop.adaptive import AdaptiveQNSTOP as AdaptiveQNSTOP
from .methods.qnstop.global_mode import GlobalQNSTOP as GlobalQNSTOP
from .methods.qnstop.stochastic_mode import StochasticQNSTOP as StochasticQNSTOP
from .methods.spsa import SPSA as SPSA
from .methods.strong import STRONG as STRONG
from .methods.surrogate import Surrogate as Surrogate
from .methods.tgp import TGPPatternSearch as TGPPatternSearch
from .space.bounds import Bounds as Bounds
from .space.starts import AdaptiveStarts as AdaptiveStarts
from .status import Status as Status
from .study.compare import compare as compare
from .study.comparison import Comparison as Comparison
from .study.sensitivity.analysis import sensitivity as sensitivity

__version__: str
