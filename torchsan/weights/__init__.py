"""Laws of mixture weights. Each serves either level of a model.

A "component" is one entry of a weight vector: a group cluster at one level, an atom at the other.
"""
