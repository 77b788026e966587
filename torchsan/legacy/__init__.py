"""What exists only so that programs and files of earlier releases keep working."""


class OldNamesOfState:
    priors = property(lambda self: self.bound)
    relabelled = property(lambda self: self.update_local_factors)


class OldNamesOfFactors:
    priors = property(lambda self: self.bound)
    pooled = property(lambda self: self.counts_by_cluster)


class OldNamesOfMixture:
    omega = property(lambda self: self.weights.omega)
    pi = property(lambda self: self.weights.pi)
    membership = property(lambda self: self.weights.membership)


class OldNamesOfProcesses:
    led = property(lambda self: self.on_rank_zero)
