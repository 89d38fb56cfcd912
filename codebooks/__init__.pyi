from .arrays import PlanarArray as PlanarArray
from .directions import to_angles as to_angles
from .directions import to_vectors as to_vectors
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .kronecker import Codebook as Codebook
from .search import best_pairs as best_pairs
