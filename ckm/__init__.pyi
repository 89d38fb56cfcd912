from .multipath import Interaction as Interaction
from .multipath import Multipath as Multipath
