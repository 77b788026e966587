"""Metropolis moves that split or merge an atom, a group cluster, or one of each together.

They follow Jain and Neal (2004), with the weights and the atoms integrated out. The joint move is
for a cluster and an atom that are worth having only together.
"""
