from .arrays import PlanarArray as PlanarArray
from .kronecker import Codebook as Codebook
from .patterns import BeamPatterns as BeamPatterns
from .weights import BeamWeights as BeamWeights
