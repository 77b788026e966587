"""The answer of a fit: populations of rows, and kinds of group.

Real populations are not Gaussian and real groups are never equal, so a fit's atoms and group
clusters are finer than anyone asked for. This package builds a tree on each level and cuts it, from
the fit's statistics and its sample of rows. docs/metaclusters.md gives the method.
"""
