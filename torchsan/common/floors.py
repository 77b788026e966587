"""Lower bounds for numbers that would underflow.

Each floor is as low as the later arithmetic allows, so it never changes an answer. It only keeps
out zeros, NaN and the very slow denormal numbers. Choose one by how the number is used next.
"""

import math

# For a divisor, or the argument of a logarithm.
TINY = 1e-300
# For a number that is multiplied by one other, which may be as small.
SMALL = 1e-150
# For a number in long sums of products, such as ρ. Anything smaller is set to zero.
NEGLIGIBLE = 1e-50
# For the argument of a logarithm in float32.
TINY_32 = 1e-30
# For a Gamma's shape. The logarithm of a draw is about −1 / shape, and must fit in float32.
SMALLEST_SHAPE = 1e-20

LOG_SMALL = math.log(SMALL)
# The sweep's lowest base-2 exponents, by precision: a product of two such numbers is not denormal.
EXPONENT_64 = -400.0
EXPONENT_32 = -60.0

# A log weight for what cannot happen. −∞ would give NaN in a matrix product.
NEVER = -1e30
# The same for Pyro, which adds such logits to others and so needs their digits to survive.
IMPOSSIBLE = -1e4
