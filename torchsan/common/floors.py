"""The one policy for numbers that would underflow.

A floor is as low as the arithmetic after it allows, so that it never changes an answer and only
keeps zeros, NaN and the very slow denormal numbers out. Pick it by what happens next.
"""

import math

# It is only divided by, or its logarithm is taken.
TINY = 1e-300
# It is multiplied by one more number that may be as small.
SMALL = 1e-150
# It enters long sums of products, as ρ does. Anything smaller is set to zero.
NEGLIGIBLE = 1e-50
# Its logarithm is taken in float32.
TINY_32 = 1e-30
# It is a Gamma's shape. The logarithm of a draw is about −1 / shape, and must fit in float32.
SMALLEST_SHAPE = 1e-20

LOG_SMALL = math.log(SMALL)
# Base-2 exponents in the sweep, by precision: two floored numbers still multiply to a normal one.
EXPONENT_64, EXPONENT_32 = -400.0, -60.0
# The same without the shift by each row's maximum, which leaves room for densities far below 1.
EXPONENT_UNSHIFTED = -750.0

# A log weight for what cannot happen. −∞ would give NaN in a matrix product.
NEVER = -1e30
# The same for Pyro, which adds such logits to others and so needs their digits to survive.
IMPOSSIBLE = -1e4
