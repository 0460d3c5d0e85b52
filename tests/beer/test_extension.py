import pandas as pd
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:spikeinterface")


@pytest.fixture
def analyzer(pair):
    return si.create_sorting_analyzer(pair.truth, pair.recording, sparse=False)


@pytest.mark.filterwarnings("ignore:.*not (part )?in the Zarr")
@pytest.mark.parametrize(("format", "name"), [("binary_folder", "saved"), ("zarr", "saved.zarr")])
def test_beer_is_saved_and_reloaded_with_an_analyzer(pair, analyzer, tmp_path, format, name):
    saved = analyzer.save_as(format=format, folder=tmp_path / name)
    pd.testing.assert_frame_equal(saved.compute("beer").get_data(), pair.beer.summary)
    reloaded = si.load_sorting_analyzer(tmp_path / name)
    pd.testing.assert_frame_equal(reloaded.get_extension("beer").get_data(), pair.beer.summary)
    assert not reloaded.has_recording()
    table = sa.compare_sorter_to_beer(None, reloaded, reloaded).get_beer_performance()
    assert table["excess_error"].tolist() == (-pair.beer.summary["error"]).tolist()
    assert sa.plot_beer_curve(reloaded, "b").get_suptitle().startswith("Unit b")


def test_it_follows_a_choice_of_units_and_a_merge(pair, analyzer):
    analyzer.compute("beer", seed=0)
    chosen = analyzer.select_units(["b"]).get_extension("beer")
    pd.testing.assert_frame_equal(chosen.get_data(), pair.beer.summary.loc[["b"]])
    merged = analyzer.merge_units([["a", "b"]], new_unit_ids=["ab"]).get_extension("beer").get_data()
    assert merged.loc["ab", "num_spikes"] == 500
    assert merged.loc["ab", "error"] < pair.beer.summary["error"].min()


def test_the_functions_take_an_analyzer_for_a_sorting(pair, analyzer):
    for arguments in ((analyzer,), (pair.recording, analyzer)):
        pd.testing.assert_frame_equal(sa.compute_beer(*arguments).summary, pair.beer.summary)
    assert sa.compare_sorter_to_beer(analyzer, None, analyzer).beer.summary.equals(pair.beer.summary)


def test_what_cannot_be_saved_or_is_not_computed_is_named(analyzer):
    with pytest.raises(ValueError, match="compute_beer"):
        analyzer.compute("beer", peaks=[1])
    with pytest.raises(ValueError, match=r'compute\("beer"\)'):
        sa.plot_beer(analyzer)
