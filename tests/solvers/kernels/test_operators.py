"""Each kernel against its PyTorch definition. `test_paths.py` repeats these with bounds checked."""

from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ucn_torch.solvers.baselines.multiplier import minimise_within_limit
from ucn_torch.solvers.core import products
from ucn_torch.solvers.core.cluster_systems import Clusters, cluster_grams, cluster_systems
from ucn_torch.solvers.core.csi_error import leaked_power
from ucn_torch.solvers.core.eigenvectors import diagonalise
from ucn_torch.solvers.core.links import Links, received_powers
from ucn_torch.solvers.core.network import Point
from ucn_torch.solvers.core.objectives import ProportionalFair, SumRate
from ucn_torch.solvers.core.streams import reception_of
from ucn_torch.solvers.kernels import native_kernels, path_for, plain_operators
from ucn_torch.solvers.symplectic.constraint import Bounds, project_onto_limit
from ucn_torch.solvers.symplectic.station_sweep import Forces, LinkBlocks, constrained_sweep

seeds = st.integers(0, 2**16)
few, many = st.integers(1, 3), st.integers(1, 21)
scales = st.sampled_from([1.0, 1e-8, 1e8])
examples = settings(max_examples=25)


class Draw:
    """Seeded tensors with odd strides: transposed, sliced or lazily conjugated."""

    def __init__(self, seed, dtype=torch.complex64):
        self.random, self.dtype = torch.Generator().manual_seed(seed), dtype

    def choice(self, count):
        return int(torch.randint(count, (), generator=self.random))

    def complex(self, *shape):
        values = torch.randn(*shape, 2, dtype=self.dtype, generator=self.random)[..., 0]
        return [values, values.contiguous(), values.conj(), values.mT.contiguous().mT][
            self.choice(4)
        ]

    def positive(self, *shape):
        return (
            0.1 + torch.rand(*shape, 2, dtype=self.dtype.to_real(), generator=self.random)[..., 0]
        )

    def definite(self, *batch, size):
        root = self.complex(*batch, size, size + 2)
        return root @ root.mH / size + torch.eye(size)

    def links(self, batch, stations, users, antennas, group=1):
        """Return links in either layout, with idle BSs and unserved users, and their mask."""
        serving = self.positive(batch, stations, users) > [0.0, 0.6, 0.9, 1.05][self.choice(4)]
        with [plain_operators(), native_kernels([])][self.choice(2)]:
            return Links.of(
                self.complex(batch, stations, users * group, antennas), serving
            ), serving

    def vector(self, links):
        return links.without_spares(self.complex(*links.users.shape, links.conj_channels.shape[3]))


def assert_paths_agree(call, tolerance=3e-5):
    assert path_for("cpu", torch.complex64) == "native"
    with plain_operators():
        plain = call()
    with native_kernels([]):
        native = call()
    if isinstance(plain, torch.Tensor):
        plain, native = [plain], [native]
    for ours, theirs in zip(native, plain, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert (ours - theirs).abs().max() <= tolerance * theirs.abs().max()


@examples
@given(seeds, few, st.integers(1, 300), many, scales, st.booleans())
def test_gram_matrices(seed, batch, length, size, scale, double):
    draw = Draw(seed, torch.complex128 if double else torch.complex64)
    rows, weights = scale * draw.complex(batch, 2, length, size), draw.positive(batch, 1, length)
    assert_paths_agree(lambda: (products.antenna_gram(rows, weights), products.user_gram(rows.mT)))


@examples
@given(seeds, st.integers(1, 11), many, many, scales, st.booleans())
def test_factors_and_solves_with_one_matrix_that_fails(seed, batch, size, count, scale, double):
    draw = Draw(seed, torch.complex128 if double else torch.complex64)
    gram, added = scale * draw.definite(batch, size=size), scale * draw.positive(batch, size)
    gram[0, -1, -1] *= -3
    rows = draw.complex(batch, count, size)

    def solve():
        factor = products.regularised_cholesky(gram.clone(), added)
        solves = products.whiten, products.unwhiten, products.divide
        one_row = products.solve_regularised(gram.clone(), added, rows[:, 0])
        return factor, one_row, *(f(rows, factor) for f in solves), products.divide(rows[0], factor)

    assert_paths_agree(solve)


@examples
@given(seeds, few, many, many, few, few)
def test_low_rank_changes(seed, batch, size, count, rank, sets):
    draw = Draw(seed)
    factor = products.regularised_cholesky(draw.definite(batch, size=size), 0.0)
    rows, own = draw.complex(batch, sets, count, size), draw.complex(batch, count, rank, size)
    relief = draw.complex(batch, count, rank, rank)
    assert_paths_agree(lambda: products.divide_relieved(rows, factor, own, relief))


@examples
@given(seeds, few, st.integers(1, 5), many, many, few, scales)
def test_link_products(seed, batch, stations, users, antennas, group, scale):
    draw = Draw(seed)
    links, _ = draw.links(batch, stations, users, antennas, group)
    x, y = scale * draw.vector(links), draw.vector(links)
    coefficients = scale * draw.complex(batch, users, users * group)
    matrices = draw.definite(batch, stations, size=antennas)
    factors = products.regularised_cholesky(matrices.clone(), 0.0)
    errors = draw.definite(batch, stations, users, size=antennas)
    assert_paths_agree(
        lambda: (
            links.effective_channel(x),
            links.combine(coefficients),
            links.inner(x, x + scale * y / 4),
            links.user_power(x),
            links.times(x, matrices),
            links.whitened(x.repeat_interleave(group, 1), factors),
            links.divided(x, factors),
            leaked_power(links, x, errors),
            *received_powers(coefficients),
        )
    )


@examples
@given(seeds, few, few, many, many, few)
def test_one_stations_products(seed, batch, stations, users, antennas, group):
    draw = Draw(seed)
    links, _ = draw.links(batch, stations, users, antennas, group)
    station, x = links.by_station()[-1], links.split(draw.vector(links))[-1]
    effective = draw.complex(batch, users, users * group).resolve_conj().contiguous()
    price, own = draw.positive(batch, users * group), draw.complex(*x.shape[:2], group)

    def turn():
        after = effective.clone()
        station.add_effective(x, after)
        return after, station.priced_sum(effective, price, own)

    assert_paths_agree(turn)


@examples
@given(seeds, few, few, many, many, st.booleans(), st.sampled_from([0.01, 0.3, 30.0]))
def test_projection(seed, batch, stations, users, antennas, full_power, step):
    draw = Draw(seed)
    links, _ = draw.links(batch, stations, users, antennas)
    x = links.within_limits(draw.vector(links), True)
    free, normal = (
        x + size * links.within_limits(draw.vector(links), True) for size in (step, 0.2)
    )
    assert_paths_agree(lambda: project_onto_limit(links, x, free, normal, full_power), 2e-4)


@examples
@given(seeds, few, few, many, many, few, st.booleans(), st.booleans())
def test_sweep(seed, batch, stations, users, antennas, group, fair, full_power):
    draw = Draw(seed)
    links, _ = draw.links(batch, stations, users, antennas, group)
    x = links.within_limits(draw.vector(links), True)
    point = Point(x, links.effective_channel(x), *[None] * (len(Point._fields) - 2))
    terms = draw.positive(*links.users.shape, group, 4) * torch.tensor([-1, 1, 1, float(fair)])
    price, fixed = draw.positive(batch, users * group) / users, draw.vector(links) if fair else None
    forces = Forces(ProportionalFair() if fair else SumRate(), price, terms, fixed)
    blocks = LinkBlocks(
        products.regularised_cholesky(draw.definite(batch, stations, size=antennas), 0.0),
        links.without_spares(draw.complex(*links.users.shape, group, antennas)) / antennas,
        draw.definite(*links.users.shape, size=group) / 4,
    )
    lengths = draw.positive(*links.users.shape) / (10 * antennas * group)
    arguments = SimpleNamespace(links=links), point, forces, blocks, lengths, full_power, Bounds()
    assert_paths_agree(lambda: constrained_sweep(*arguments), 5e-4)


@examples
@given(seeds, few, many, many, st.sampled_from([0.01, 1.0, 100.0]), scales)
def test_newtons_search(seed, batch, size, count, pull, scale):
    draw = Draw(seed)
    curvature, guess = scale * draw.definite(batch, size=size), scale * draw.positive(batch)
    x, gradient = draw.complex(batch, count, size) / 30, draw.complex(batch, count, size)
    gradient = gradient * (scale * pull)
    assert_paths_agree(lambda: minimise_within_limit(curvature, gradient, x, guess), 1e-4)


@examples
@given(seeds, few, st.integers(1, 6), many, st.integers(1, 5), st.sampled_from([1, 2, 5]), scales)
def test_cluster_systems(seed, batch, stations, users, antennas, group, scale):
    draw = Draw(seed)
    links, serving = draw.links(batch, stations, users, antennas, group)
    clusters = Clusters(links, serving, max(int(serving.sum(1).max()), 1))
    shape = batch, users, users * group
    weights, priced = scale * draw.positive(*shape) / shape[2], scale * draw.complex(*shape)
    origin = [None, draw.vector(links)][draw.choice(2)]
    diagonal = scale * draw.positive(batch, stations, [1, antennas][draw.choice(2)])
    matrix = [None, scale * draw.definite(batch, stations, size=antennas)][draw.choice(2)]
    assert_paths_agree(
        lambda: (
            cluster_systems(clusters, weights, priced, origin, 1e-5)(diagonal, matrix),
            cluster_grams(clusters, links.conj_channels),
        ),
        2e-4,
    )


def test_a_cluster_that_cannot_be_factorised_leaves_its_neighbours_lanes_alone():
    draw = Draw(0)
    serving = torch.eye(5, dtype=torch.bool)[None]
    links = Links.of(draw.complex(1, 5, 5, 3), serving)
    clusters, diagonal = (
        Clusters(links, serving, 1),
        torch.tensor([1.0, -40, 1, 1, 1]).view(1, 5, 1),
    )
    weights, priced = draw.positive(1, 5, 5), draw.complex(1, 5, 5)
    assert_paths_agree(
        lambda: cluster_systems(clusters, weights, priced, None, 0.0)(diagonal, None)
    )


@examples
@given(seeds, few, st.integers(1, 6), st.integers(1, 4), st.integers(1, 4), scales)
def test_receivers(seed, batch, users, antennas, streams, scale):
    draw, streams = Draw(seed), min(streams, antennas)
    effective = scale * draw.complex(batch, users, streams, users, antennas)
    noise = scale**2 * draw.positive(batch, users)
    assert_paths_agree(lambda: reception_of(effective, noise))


@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize("scale", [0.0, 1e-8, 1.0, 1e8])
def test_eigenvectors(size, scale):
    matrices = scale * Draw(size).definite(3, 2, size=size)
    assert_paths_agree(lambda: diagonalise(matrices), 1e-4)


def test_arguments_broadcast_as_in_pytorch_and_others_never_reach_a_kernel():
    draw = Draw(0)
    serving = torch.eye(4, dtype=torch.bool).expand(3, 4, 4)
    links = Links.of(draw.complex(3, 4, 4, 2), serving)
    clusters, priced, weights = (
        Clusters(links, serving, 1),
        draw.complex(3, 4, 4),
        draw.positive(3, 1, 4),
    )
    diagonal = draw.positive(3, 4, 1)
    assert_paths_agree(
        lambda: cluster_systems(clusters, weights, priced, None, 0.0)(diagonal, None)
    )
    with native_kernels([]), pytest.raises(RuntimeError, match="size"):
        cluster_systems(clusters, weights[:2], priced, None, 0.0)
