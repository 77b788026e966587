"""The inference methods. Each takes a job and returns a solution."""
