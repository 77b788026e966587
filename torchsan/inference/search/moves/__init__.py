"""Proposals for the search. Each is judged by its exact ELBO, so none has to be right.

Merges, births and deletions follow Hughes and Sudderth (2013) and Hughes, Kim and Sudderth (2015),
and splits Ueda et al. (2000).
"""
