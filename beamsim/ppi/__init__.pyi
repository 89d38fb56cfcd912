from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import PPIError as PPIError
from .estimator import Estimator as Estimator
from .estimator import intercept as intercept
from .neural import NetworkLoss as NetworkLoss
from .softmax import SoftmaxLoss as SoftmaxLoss
from .squared import SquaredLoss as SquaredLoss
