from .methods.protocol import Method as Method
from .space.bounds import Bounds as Bounds
from .status import Status as Status
