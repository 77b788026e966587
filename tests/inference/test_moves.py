"""Each move escapes a local optimum that plain CAVI, or a move that changes nothing, cannot."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import MODELS, bind
from scipy.special import ndtri
from torch.nn.functional import one_hot

import torchsan as ts
from torchsan.inference.engine import cavi
from torchsan.inference.engine.starts import from_surrogate
from torchsan.inference.engine.state import State
from torchsan.inference.job import Job
from torchsan.inference.search import local as search
from torchsan.inference.search.moves import fewer_atoms
from torchsan.inference.search.moves.proposal import Context, Proposal
from torchsan.inference.search.schedule import EVERY_MOVE, MERGE_WITH_ATOMS, SPLIT_WITH_ATOMS
from torchsan.inference.search.settings import SearchSettings
from torchsan.weights.law import Layout

MOVES = {move.name: move for move in EVERY_MOVE if Layout.SHARED in move.layouts}


def stuck_at(model, groups):
    """CAVI's optimum from given labels, and a search on its rows.

    A group is (group cluster, *parts), and a part is (atom, mean, rows) of a unit normal.
    """
    parts = [(j, *part) for j, (_, *own) in enumerate(groups) for part in own]
    group, atom, _, sizes = map(np.array, zip(*parts, strict=True))
    values = [mean + ndtri((np.arange(n) + 0.5) / n) for *_, mean, n in parts]
    data = ts.GroupedData(np.concatenate(values), group.repeat(sizes))
    bound, blocks = bind(model, data)
    xi, members = (one_hot(torch.tensor(x.repeat(sizes))).double() for x in (atom, group))
    features = bound.family.features(bound.family.encode(data.rows(slice(None))))
    rho = one_hot(torch.tensor([cluster for cluster, *_ in groups])).double()
    state = State.initial(bound, rho, members.T @ xi, xi.T @ features.T)
    searcher = search.Search(Job.of(model, blocks), blocks, "test", patience=3)
    state, _ = cavi.converge(cavi.step(state, blocks), blocks, 1e-7, 900)
    return searcher.converge(state), searcher


def gain(searcher, state, name, move=None):
    moves = [MOVES[name]._replace(propose=move) if move else MOVES[name]]
    after = searcher.try_moves(state, moves, np.random.default_rng(0))
    return after.elbo - state.elbo, (after.n_clusters, after.n_atoms)


def context_of(searcher, seed=0, **settings):
    return Context(searcher.blocks, SearchSettings(**settings), np.random.default_rng(seed))


def no_op(*_):
    return iter([Proposal(1.0, lambda state: state)] * 3)


LEFT, RIGHT = (0, (0, 0, 100), (1, 10, 100)), (1, (1, 10, 100), (2, 20, 100))
ONE_ATOM_TWICE = [(0, (0, 0, 100), (1, 10, 100)), (1, (2, 10.25, 100), (3, 20, 100))] * 3
# Each move's stuck groups, and the numbers of clusters and atoms that it should end with.
CASES = {
    "merge_atoms": (ONE_ATOM_TWICE, (2, 3)),
    "delete_atom": (ONE_ATOM_TWICE, (2, 3)),
    "split_atoms": ([LEFT, (1, (1, 10, 100), (1, 20, 100))] * 3, (2, 3)),
    "new_atoms": ([(0, (0, 0, 200), (1, 10, 200), (1, 40, 2))] * 3, (1, 3)),
    "merge_clusters": ([(0, (0, 0, 200), (1, 10, 200)), (1, (0, 0, 170), (1, 10, 230))], (1, 2)),
    "split_clusters": ([LEFT, (0, *RIGHT[1:])] * 3, (2, 3)),
    "move_groups": ([(0, (0, 0, 60)), (1, (1, 1.2, 60))] * 6 + [(0, (0, 1.2, 60))], (2, 2)),
    "close_weight": ([(0, (0, 0, 300), (1, 2, 12)), (1, (1, 2, 300))], (2, 2)),
    "shake_weights": ([(0, (0, 0, 200), (0, 2, 20)), (1, (1, 2, 200))] * 3, (2, 2)),
}
# Under CAM a small weight lingers only on an atom that comes early in the sticks.
EARLY_STICK = [
    (0, (0, 0, 300), (1, 2, 12)),
    (1, (1, 2, 1000)),
    (2, (2, 20, 500)),
    (3, (3, 30, 500)),
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", [name for name in MOVES if name != "exchange_atoms"])
def test_each_move_escapes_the_optimum_it_is_for(model, name):
    groups, expected = (
        (EARLY_STICK, (4, 4)) if (name, model) == ("close_weight", ts.CAM) else CASES[name]
    )
    stuck, searcher = stuck_at(model(), groups)
    gained, ended = gain(searcher, stuck, name)
    assert gained > 0.5 and ended == expected
    assert gain(searcher, stuck, name, no_op)[0] < 0.1


@pytest.mark.parametrize(
    ("move", "expected"), [(MERGE_WITH_ATOMS, (1, 2)), (SPLIT_WITH_ATOMS, (2, 4))]
)
def test_the_nested_dps_clusters_merge_and_split_with_their_atoms(move, expected):
    shared, searcher = stuck_at(ts.FiSAN(), CASES[move.name][0])
    blocks, model = searcher.blocks, ts.NDP()
    searcher = search.Search(Job.of(model, blocks), blocks, "test", patience=3)
    own = from_surrogate(shared, bind(model, blocks.data)[0], blocks)
    stuck = searcher.converge(cavi.converge(own, blocks, 1e-7, 900)[0])
    after = searcher.try_moves(stuck, [move], np.random.default_rng(0))
    assert stuck.n_clusters == shared.n_clusters and after.elbo > stuck.elbo + 0.5
    assert (after.n_clusters, after.n_atoms) == expected


def test_a_new_atom_must_gain_more_than_chance_would():
    def atoms_after(outlier, **settings):
        stuck, searcher = stuck_at(ts.FiSAN(), [(0, (0, 0, 300), (0, outlier, 1))])
        searcher = replace(searcher, settings=SearchSettings(**settings))
        return searcher.try_moves(stuck, [MOVES["new_atoms"]], np.random.default_rng(0)).n_atoms

    assert atoms_after(5.8, birth_margin=0) == 2
    assert atoms_after(5.8) == 1 and atoms_after(8) == 2


FULL_OF_ATOMS = [(0, (0, 0, 100), (1, 10, 100)), (1, (2, 10.25, 100), (3, 20, 100), (3, 60, 3))] * 3
FULL_OF_CLUSTERS = [
    LEFT,
    (0, *RIGHT[1:]),
    (1, (3, 30, 200), (4, 40, 200)),
    (2, (3, 30, 150), (4, 40, 250)),
]


@pytest.mark.parametrize(
    ("name", "groups", "limit"),
    [
        ("new_atoms", FULL_OF_ATOMS, {"max_obs_clusters": 4}),
        ("split_clusters", FULL_OF_CLUSTERS, {"max_group_clusters": 3}),
    ],
)
def test_at_a_limit_a_merge_makes_room_for_a_move(name, groups, limit):
    stuck, searcher = stuck_at(ts.FiSAN(**limit), groups)
    assert not list(MOVES[name].propose(stuck, context_of(searcher)))
    for seed in range(20):  # the merge is one of the three cheapest, at random
        freed = searcher.try_moves(stuck, [MOVES[name]], np.random.default_rng(seed))
        if freed.elbo > stuck.elbo + 50:
            break
    assert freed.elbo > stuck.elbo + 50
    assert (freed.n_clusters, freed.n_atoms) == (stuck.n_clusters, stuck.n_atoms)


@pytest.mark.parametrize("seed", range(3))
def test_at_the_limit_an_exchange_moves_several_atoms_to_where_they_are_needed(seed):
    twice = [(0, (0, 0, 100), (1, 10, 100)), (1, (2, 0.25, 100), (3, 20, 100))]
    twice += [(2, (4, 10.25, 100), (5, 40, 100), (5, 50, 100))]
    shared = [(3, (6, 70, 100), (6, 80, 100))]
    stuck, searcher = stuck_at(ts.FiSAN(max_obs_clusters=7), (twice + shared) * 3)
    searcher = replace(searcher, patience=1)
    assert gain(searcher, stuck, "split_atoms")[0] == 0
    after = searcher.try_moves(stuck, [MOVES["exchange_atoms"]], np.random.default_rng(seed))
    means = after.bound.family.point_estimate(after.statistics)["mean"][:, 0]
    assert sorted(means.round().tolist()) == [0, 10, 20, 40, 50, 70, 80]


def test_below_the_limit_there_is_nothing_to_exchange():
    stuck, searcher = stuck_at(ts.FiSAN(), ONE_ATOM_TWICE)
    assert next(MOVES["exchange_atoms"].propose(stuck, context_of(searcher)), None) is None


@pytest.mark.parametrize(("apart", "passes"), [(4.0, 0), (0.0, 1)])
def test_a_sample_spares_the_pass_only_if_no_merge_could_gain(apart, passes):
    groups = [(0, (0, 0.0, 2000), (1, apart, 2000), (2, 9.0, 1000))] * 4
    state, searcher = stuck_at(ts.FSAN(obs_concentration=5.0), groups)
    assert state.n_atoms == 3
    blocks = searcher.blocks
    exact = fewer_atoms.scored_merges(state, context_of(searcher))[1]
    for seed in range(20):
        bounds = fewer_atoms.gain_bounds(state, context_of(searcher, seed, merge_sample_rows=2000))
        assert all(most >= gain for (most, _), (gain, _) in zip(bounds, exact, strict=True))
    before = blocks.passes
    next(fewer_atoms.merges(state, context_of(searcher, merge_sample_rows=2000)))
    assert blocks.passes - before == passes
