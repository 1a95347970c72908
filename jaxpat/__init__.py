from .geometry import *
from . import plot
from .operators import *
from .priors import *
from .solvers import *
from .inference import *
from . import phantoms, metrics
