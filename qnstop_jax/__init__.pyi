from .methods.protocol import Method as Method
from .space.bounds import Bounds as Bounds
from .status import Status as Status
from .methods.qnstop.global_mode import GlobalQNSTOP as GlobalQNSTOP
from .methods.qnstop.stochastic_mode import StochasticQNSTOP as StochasticQNSTOP
from .methods.qnstop.adaptive import AdaptiveQNSTOP as AdaptiveQNSTOP
from . import problems as problems
