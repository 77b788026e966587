"""What exists only so that programs and files of earlier releases keep working."""

from operator import attrgetter


class OldNames:
    """Attributes that were renamed. Each exists only in a class that has the new name."""

    priors = property(attrgetter("bound"))  # State and Factors
    relabelled = property(attrgetter("update_local_factors"))
    pooled = property(attrgetter("counts_by_cluster"))
    omega = property(attrgetter("weights.omega"))  # Mixture
    pi = property(attrgetter("weights.pi"))
    membership = property(attrgetter("weights.membership"))
    led = property(attrgetter("on_rank_zero"))  # Processes
    thrift = property(attrgetter("memory_fraction"))  # Placement
    gauge = property(attrgetter("progress_estimate"))  # Reporter
    vouch_for = property(attrgetter("check_rounding"))  # QuickBlocks
