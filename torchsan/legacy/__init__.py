"""What exists only so that programs and files of earlier releases keep working."""


class OldNamesOfState:
    priors = property(lambda self: self.bound)


class OldNamesOfFactors(OldNamesOfState):
    pooled = property(lambda self: self.counts_by_cluster)


class OldNamesOfMixture:
    omega = property(lambda self: self.weights.omega)
    pi = property(lambda self: self.weights.pi)
    membership = property(lambda self: self.weights.membership)
