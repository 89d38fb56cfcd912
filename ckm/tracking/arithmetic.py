"""The exponential and the logarithm for the filter's compiled loops, good to five digits.

A call to the C library would keep a loop from using the processor's vector instructions. These are
polynomials, between which the exponent's bits are moved by hand. Compiled code that calls the model
of a report (`ckm.radio.readings`) gets that same model in this arithmetic.
"""

import math
from collections.abc import Callable

import numpy as np
from numba.extending import overload, register_jitable
from numpy.polynomial import Chebyshev, Polynomial

from beamsim.base.compiled import ARITHMETIC, compiled
from ckm.radio import readings

_LN_2, _DB_PER_NEPER = math.log(2), 10 / math.log(10)
_BITS, _BIAS = 52, 1023  # Of a double's fraction, and of its exponent.
_WHOLE = 1.5 * 2.0**_BITS  # Added to this, a number is rounded, and stands in the lowest bits.
_WHOLE_BITS = int(np.float64(_WHOLE).view(np.int64))
_ONE_BITS, _FRACTION = _BIAS << _BITS, (1 << _BITS) - 1


def _fitted(function: Callable, degree: int) -> tuple[float, ...]:
    """The coefficients of a polynomial for a function on [−1/2, 1/2]."""
    series = Chebyshev.interpolate(function, degree, [-0.5, 0.5])
    return tuple(map(float, series.convert(kind=Polynomial).coef))


_E, _L = _fitted(np.exp2, 4), _fitted(lambda x: np.log(x + 1.5) / (x + 0.5), 5)


@compiled
def exp(x: float) -> float:
    """eˣ. Beyond ±200, x counts as that."""
    twos = min(max(x, -200.0), 200.0) * (1 / _LN_2)
    rounded = np.float64(twos + _WHOLE)
    f = twos - (rounded - _WHOLE)
    whole = np.int64((rounded.view(np.int64) + _BIAS) << _BITS).view(np.float64)
    return whole * (_E[0] + f * _E[1] + f * f * (_E[2] + f * _E[3] + f * f * _E[4]))


@compiled
def log(x: float) -> float:
    """The natural logarithm of a positive number."""
    bits = np.float64(x).view(np.int64)
    twos = np.int64(_WHOLE_BITS + (bits >> _BITS)).view(np.float64) - (_WHOLE + _BIAS)
    f = np.int64(bits & _FRACTION | _ONE_BITS).view(np.float64) - 1.5
    series = _L[0] + f * _L[1] + f * f * (_L[2] + f * _L[3] + f * f * (_L[4] + f * _L[5]))
    return _LN_2 * twos + (f + 0.5) * series


@compiled
def to_db(ratio: float) -> float:
    return _DB_PER_NEPER * log(ratio)


@compiled
def from_db(level_db: float) -> float:
    return exp(level_db * (1 / _DB_PER_NEPER))


@compiled
def clip(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


_OPTIONS = ARITHMETIC | {"forceinline": True}
overload(readings.level_of, _OPTIONS, strict=False)(lambda snr: lambda snr: to_db(1 + snr))
overload(readings.logistic, _OPTIONS, strict=False)(
    lambda x, scale: lambda x, scale: 1 / (1 + exp(x * (-1 / scale)))
)
register_jitable(**_OPTIONS)(readings.reading_likelihood)
