"""Intervals that allow for uncertain labels, and for groups that scatter about their cluster.

A variational factor takes every label as known, and so is far too narrow where atoms overlap. Here
the likelihood, with both levels of labels summed out, is climbed from the fit under a flat prior on
the weights. Its curvature then widens the factors, by linear response (Giordano, Broderick and
Jordan, 2015). If the groups scatter, a sandwich over groups may widen them further.
"""
