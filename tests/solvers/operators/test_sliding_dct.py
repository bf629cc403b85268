"""The sliding DCT against SciPy's, block by block."""

import numpy as np
import pytest
from scipy import fft

from solvers.operators.sliding_dct import SlidingDct
from solvers.operators.threads import Threads


@pytest.mark.parametrize(
    ("shape", "edges", "rows"),
    [((8, 9), "symmetric", (0, 1)), ((21, 41), "wrap", (1, 2)), ((190, 10), "symmetric", (0, 2))],
)
def test_each_pixel_is_the_weighted_mean_of_its_shrunk_blocks(shape, edges, rows):
    random = np.random.default_rng(0)
    noisy, pilot = random.standard_normal((2, *shape))
    variances, maps = random.uniform(0, 1, (8, 8, 3)), random.uniform(0, 1, (3, *shape))
    wide, guide, *mixes = (np.pad(each, 7, edges) for each in (noisy, pilot, *maps))
    total, weights = np.zeros((2, *wide.shape))
    for top in range(rows[0], shape[0] + 7, rows[1]):
        for left in range(shape[1] + 7):
            block = slice(top, top + 8), slice(left, left + 8)
            power = fft.dctn(guide[block], norm="ortho") ** 2
            gain = power / (power + variances @ [mix[top + 4, left + 4] for mix in mixes])
            gain[0, 0] = 1
            weight = 1 / np.sum(gain**2)
            total[block] += weight * fft.idctn(gain * fft.dctn(wide[block], norm="ortho"), norm="ortho")
            weights[block] += weight
    SlidingDct(np.full(shape, 2.0), maps / 2, edges, Threads()).shrink(noisy, pilot, variances, rows)
    np.testing.assert_allclose(pilot, total[7:-7, 7:-7] / weights[7:-7, 7:-7], atol=1e-5)
