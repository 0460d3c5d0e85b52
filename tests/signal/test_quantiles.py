import numpy as np
import pytest

from spikeinterface_adswtteo._signal.sampling import median_in_place, row_quantiles


@pytest.mark.parametrize("num_missing", [0, 1, 2, 700, 999])
def test_quantiles_are_numpys(num_missing):
    random = np.random.default_rng(num_missing)
    values = random.normal(size=1000)
    values[random.permutation(1000)[:num_missing]] = np.nan
    assert np.ravel(row_quantiles(values[None], 0.25, 0.5)) == pytest.approx(np.nanquantile(values, [0.25, 0.5]))
    assert median_in_place(values.copy()) == pytest.approx(np.nanmedian(values))
