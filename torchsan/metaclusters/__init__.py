"""Metaclusters: atoms joined into populations of rows, and groups into kinds.

Real populations are not Gaussian and real groups are never equal, so a fit describes both more
finely than anyone asked for. These are the coarser answers, from a fit's statistics alone.
docs/metaclusters.md gives the method.
"""
