"""The settings of a simulation."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchsan.common.settings import Count, Positive, Settings

Spread = Annotated[float, Field(ge=0, le=10)]
REALISTIC = {"skew": 0.3, "tail_dof": 7.0, "weight_scatter": 0.2, "group_shift": 0.2}
INSTRUMENT = "spike_share", "n_noise_features", "wild_share"  # faults, off by default
Share = Annotated[float, Field(gt=0, lt=1)]


class Design(Settings):
    """None takes the design's own default. The keys from `n_group_clusters` on are for `nested` and
    `realistic`.
    """

    design: Literal[
        "nested",
        "realistic",
        "san",
        "cam_1a",
        "cam_1b",
        "cam_2",
        "cam_3",
        "hdp_overlapping",
        "hdp_separated",
        "hmfm_1",
        "hmfm_2",
    ] = "nested"
    n_groups: Count | None = None
    group_size: Count | None = None
    n_features: Count | None = None
    n_group_clusters: Count = 4
    n_obs_clusters: Count = 6
    separation: Positive = 4.0  # between neighbouring atoms, in standard deviations
    max_group_size: Count | None = None  # sizes are then log-uniform from `group_size` to this
    rare_cluster_share: Share | None = None  # of the groups, for the last group cluster
    rare_atom_share: Share | None = None  # of the rows, for the last atom
    # These are only for `realistic`.
    skew: Spread | None = None  # of each population, along a direction of its own
    tail_dof: Annotated[float, Field(gt=2)] | None = None  # of its Student-t tails
    weight_scatter: Spread | None = None  # the sd of a group's log weights around those of its kind
    group_shift: Spread | None = None  # the sd of a population's position in each group
    spike_share: Share | None = None  # of each feature's values, in a narrow spike just under 0
    n_noise_features: Count | None = None  # more features, alike in every population
    wild_share: Share | None = None  # of the rows, moved far from all others

    @model_validator(mode="after")
    def _fits_the_design(self) -> Self:
        allowed = {"design", "n_groups", "group_size"}
        if self.design == "realistic":
            allowed = set(Design.model_fields)
        elif self.design == "nested":
            allowed = set(Design.model_fields) - {*REALISTIC, *INSTRUMENT}
        elif self.design == "san":
            allowed.add("n_features")
        if unused := sorted(self.model_dump(exclude_defaults=True).keys() - allowed):
            raise ValueError(f"The design {self.design} fixes {unused[0]}. Leave it out.")
        if self.rare_cluster_share and self.n_group_clusters < 2:
            raise ValueError("A rare group cluster needs n_group_clusters of 2 or more.")
        if self.rare_atom_share and self.n_obs_clusters < 2:
            raise ValueError("A rare atom needs n_obs_clusters of 2 or more.")
        if self.max_group_size and self.max_group_size < (self.group_size or 1):
            raise ValueError("max_group_size is below group_size. Raise it.")
        return self
