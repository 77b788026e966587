"""Proposals for the search. Each is judged by its exact ELBO, so none has to be right."""
