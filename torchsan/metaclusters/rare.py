"""Populations that are too rare for a sample to show, among the rows that the pieces explain worst.

A candidate is a peak in the density of those rows. It is a population if a ball round it holds far
more rows than the same ball does to either side, and the rows thin out somewhere on its way to each
of the nearest pieces. In a mere tail, they thicken all the way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.special import chdtri

from torchsan.common.floors import TINY
from torchsan.inference.runtime.threads import parallel_map
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.smooth import GaussianComponents, Labeller, Points, fit_components

WORST_ROWS = 100_000  # so many are kept, to count
SEARCHED_SHARE = 0.02  # peaks are sought in this share of all the rows,
THINNED_SHARE = 0.1  # and in every few rows of up to this share,
SEARCHED_ROWS = 5000  # so many at a time,
CANDIDATES = 20  # and so many are tested each time
NEIGHBOURS = 12
NEAREST_PIECES = 3
STOPS = np.linspace(0, 1, 12)[1:-1]  # along the way to a piece
SIDE_STEP = 2.5  # radii
# In standard errors. Beside a heavy tail the valley is shallow, so the sides must be all the surer.
VALLEY_ERRORS = 2
SIDE_ERRORS = 5
FITTING_STEPS = 5
OUTSIDE = 0.02  # the share of a normal population that its ball leaves out


class WorstRows(NamedTuple):
    """The rows whose log-density is under a `limit`, from the lowest up."""

    points: np.ndarray  # (m, r)
    pieces: np.ndarray  # (m,)
    limit: float
    n_rows: int  # of which they are the worst


class Ball(NamedTuple):
    members: np.ndarray  # places among the worst rows, the nearest first
    centre: np.ndarray  # (r,)
    radius: float
    sd: float  # of its rows, in each direction
    excess: float  # of its rows over those of the same ball beside it, in standard errors


def with_rare_populations(consensus: Consensus, worst: WorstRows) -> tuple[Consensus, np.ndarray]:
    """With pieces for any that there are, and their rows (places among the worst)."""
    search = _Search(consensus.pieces, worst)
    balls = filter(None, parallel_map(search.population_at, search.peaks()))
    taken = np.zeros(len(worst.points), bool)
    found = []
    for ball in sorted(balls, key=lambda ball: -ball.excess):
        if not taken[ball.members].any():
            around = search.within(ball.centre, 1.75 * ball.radius)
            consensus = _with_population(consensus, worst, ball.members, around)
            taken[ball.members] = True
            found.append(ball.members)
    return consensus, np.concatenate([np.zeros(0, int), *found])


class _Search:
    """Distances are in units of the pieces' pooled covariance."""

    def __init__(self, pieces: GaussianComponents, worst: WorstRows) -> None:
        self.worst = worst
        self.labeller = Labeller(pieces.terms())
        self.root = np.linalg.cholesky(np.tensordot(pieces.shares, pieces.covariances, 1))
        whitening = np.linalg.inv(self.root).T
        self.points = worst.points @ whitening
        self.squares = np.square(self.points).sum(1)
        self.means = pieces.means @ whitening

    def peaks(self) -> np.ndarray:
        """Points (c, r) among the very worst rows, and among ever more of them, thinned."""
        n_rows = self.worst.n_rows
        n_worst = min(max(int(SEARCHED_SHARE * n_rows), 4 * NEIGHBOURS), SEARCHED_ROWS)
        # A larger population draws a piece toward itself, and so is not among the very worst.
        steps = [step for step in (4, 16) if step * SEARCHED_ROWS <= THINNED_SHARE * n_rows]
        thinned = [self.points[: step * SEARCHED_ROWS : step] for step in steps]
        return np.vstack([_peaks(points) for points in [self.points[:n_worst], *thinned]])

    def population_at(self, centre: np.ndarray) -> Ball | None:
        """Grow a ball from a peak for as long as it has a valley, and then fit it to its rows."""
        best = None
        size = NEIGHBOURS
        while size <= len(self.points) // 2:
            radius = np.sqrt(np.partition(self._squared_distances(centre), size)[size])
            ball = self._ball(centre, radius)
            depth = self._valley_depth(ball) if len(ball.members) else 0
            if depth > VALLEY_ERRORS:
                best = ball
            # The first ball is round a single row, and so off the centre. It gets a second chance.
            elif (depth <= 0 and size > NEIGHBOURS) or size > 3 * NEIGHBOURS:
                break
            centre = self.points[ball.members].mean(0)
            size = size * 3 // 2
        if best is None:
            return None
        balls = [best]
        for _ in range(FITTING_STEPS):
            if not len(balls[-1].members):
                return None
            centre = self.points[balls[-1].members].mean(0)
            balls.append(self._ball(centre, balls[-1].sd * np.sqrt(chdtri(len(centre), OUTSIDE))))
        ball = max(balls[-1], best, key=lambda ball: len(ball.members))
        # Between rounded values there is always a valley.
        are_copies = 2 * len(np.unique(self.points[ball.members], axis=0)) < len(ball.members)
        return None if are_copies or max(ball.excess for ball in balls) < SIDE_ERRORS else ball

    def within(self, centre: np.ndarray, radius: float) -> np.ndarray:
        return np.flatnonzero(self._squared_distances(centre) <= radius**2)

    def _squared_distances(self, centre: np.ndarray) -> np.ndarray:
        return (self.squares + self.points @ (-2 * centre) + centre @ centre).clip(0)

    def _ball(self, centre: np.ndarray, radius: float) -> Ball:
        """Its far half is clear of the tail, so that half shows its rows' number and spread."""
        squares = self._squared_distances(centre)
        # Rows that tie would make a ball of no width, with nothing beside it.
        radius = max(radius, np.sqrt(len(centre)) / 4)
        step = SIDE_STEP * radius
        near = np.flatnonzero(squares <= (step + radius) ** 2)
        near = near[squares[near].argsort(kind="stable")]
        squares = squares[near]
        offsets = self.points[near] - centre
        way = self._ways(centre)[0]
        inward = offsets @ way / np.linalg.norm(way).clip(TINY)
        is_inside = squares <= radius**2 * (1 + 1e-9)
        far_half = squares[is_inside & (inward <= 0)]
        sd = np.sqrt(far_half.sum() / max(len(far_half), 1) / len(centre))
        # One dimension has no sideways direction, so compare with the side toward the piece.
        across = np.abs(offsets @ null_space(way[None])) if len(way) > 1 else inward[:, None]
        beside = (squares[:, None] - 2 * step * across + step**2 <= radius**2).sum(0).max() / 2
        members = near[is_inside & (inward <= 2 * sd)]
        excess = _excess(min(len(members), 2.5 * len(far_half)), beside)
        return Ball(members, centre, radius, sd, excess)

    def _ways(self, centre: np.ndarray) -> np.ndarray:
        """(NEAREST_PIECES, r): from a point to the nearest pieces."""
        ways = self.means - centre
        return ways[np.square(ways).sum(1).argsort()[:NEAREST_PIECES]]

    def _valley_depth(self, ball: Ball) -> float:
        """In standard errors: the shallowest of the valleys on its ways to the nearest pieces.

        Rows are counted in slices of the tube that the ball would sweep. In many dimensions the
        ball itself is too long: it would reach from the peak to the far side of the valley.
        """
        members, centre, radius, *_ = ball
        squares = self._squared_distances(centre)
        half_width = radius * min(1, np.sqrt(2 / len(centre)))
        depths = []
        for way in self._ways(centre):
            length = np.linalg.norm(way).clip(TINY)
            along = (self.points @ way - centre @ way) / length
            along = along[squares - np.square(along) <= radius**2]
            peak = int(np.count_nonzero(np.abs(along) <= half_width))
            counts = np.count_nonzero(np.abs(along[:, None] - STOPS * length) <= half_width, axis=0)
            counts = counts[self._are_all_kept(self.points[members[-NEIGHBOURS:]], way)]
            depths.append(_excess(peak, counts.min(initial=peak)))
        return min(depths)

    def _are_all_kept(self, rows: np.ndarray, way: np.ndarray) -> np.ndarray:
        """For each stop: whether these rows, if they lay there, would be among the worst."""
        moved = (rows + STOPS[:, None, None] * way).reshape(-1, len(way)) @ self.root.T
        _, log_densities = self.labeller.label(moved)
        return (log_densities < self.worst.limit).reshape(len(STOPS), -1).mean(1) > 0.9


def _excess(count: float, other: float) -> float:
    """Of one Poisson count over another, in standard errors."""
    return np.sqrt(2 * count) - np.sqrt(2 * other)


def _peaks(points: np.ndarray) -> np.ndarray:
    """Some points that are denser than all their neighbours.

    They come from the worst up, and so ever more crowded. Each is judged beside those of its rank.
    """
    if len(points) <= NEIGHBOURS:
        return points[:0]
    centred = torch.from_numpy((points - points.mean(0)).astype(np.float32))
    found = [torch.cdist(x, centred).topk(NEIGHBOURS, largest=False) for x in centred.split(512)]
    reach = torch.cat([part.values[:, -1] for part in found]).numpy()
    neighbours = torch.cat([part.indices for part in found]).numpy()
    peaks = np.flatnonzero(reach <= reach[neighbours].min(1))
    parts = np.array_split(reach, 1 + len(reach) // 1000)
    relative = np.concatenate([part / (np.median(part) or 1) for part in parts])
    return np.unique(points[peaks[relative[peaks].argsort()[:CANDIDATES]]], axis=0)


def _with_population(
    consensus: Consensus, worst: WorstRows, members: np.ndarray, around: np.ndarray
) -> Consensus:
    """With a piece for its `members`, and one for the tail among the rows `around` it.

    The other pieces make that tail too thin, so without the second its rows would be taken too.
    """
    pieces = consensus.pieces
    tail = np.setdiff1d(around, members)
    parts = [(members, consensus.populations.max() + 1)]
    if len(tail) >= NEIGHBOURS:
        parts.append((tail, np.bincount(consensus.populations[worst.pieces[tail]]).argmax()))
    least_variance = np.tensordot(pieces.shares, pieces.covariances, 1) / 10
    unit = pieces.sizes.sum() / worst.n_rows
    for rows, _ in parts:
        zeros = np.zeros(len(rows), int)
        points = Points(worst.points[rows], zeros, np.ones(len(rows), np.float32), least_variance)
        new = fit_components(points, zeros, 0)[0]
        new = new._replace(sizes=unit * new.sizes)
        pieces = GaussianComponents(*map(np.concatenate, zip(pieces, new, strict=True)))
    more = 0, len(parts)
    counts = np.outer(consensus.counts.sum(1), pieces.shares[-len(parts) :])
    return replace(
        consensus,
        pieces=pieces,
        populations=np.append(consensus.populations, [population for _, population in parts]),
        steps=np.pad(consensus.steps, more),
        counts=np.hstack([consensus.counts, counts]),
        overlaps=np.pad(consensus.overlaps, ((0, 0), (0, 0), more)),
        links=None if consensus.links is None else np.pad(consensus.links, more),
    )
