"""Runs the code of the manual and of the docstrings, and checks the links and the reference."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.beer.results.comparison import BeerComparison

from .manual import ROOT, TUTORIALS, python_blocks, run_page

PAGES = [
    *(ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")),
    *sorted((ROOT / "docs").glob("*.md")),
]

pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.mark.filterwarnings("ignore:Values outside value_range were clipped")  # encoders.md tells the reader of this.
@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_prints_what_the_page_shows(page):
    run_page(page)


@pytest.mark.usefixtures("uncompiled_sorters")
def test_the_tutorial_on_spikes_finds_the_true_spikes_and_exports_them():
    names = run_page(TUTORIALS / "spikes.md")
    found, true = names["peaks"]["sample_index"], names["true_spikes"].to_spike_vector()["sample_index"]
    is_match = np.abs(found[:, None] - true) <= 8  # This is 0.4 ms.
    assert is_match.any(axis=1).mean() > 0.9
    assert is_match.any(axis=0).mean() > 0.7
    assert len(found) < 1.1 * len(true)
    # Drift makes the templates fit less well, but a large spike must still be reported at its deepest sample.
    large = names["peaks"][(names["peaks"]["amplitude"] < -80) & (found > 1) & (found < found.max())]
    around = names["recording"].get_traces()[large["sample_index"] + np.c_[-2:3], large["channel_index"]]
    assert np.mean(large["amplitude"] < 0.9 * around.min(axis=0)) > 0.97
    np.testing.assert_array_equal(np.load("phy/spike_times.npy").ravel(), found)
    assert Path("spikes_drift_map.png").exists()


def test_the_tutorial_on_trials_classifies_the_test_set():
    with pytest.warns(sa.EncodingWarning, match="clipped"):
        names = run_page(TUTORIALS / "trials.md")
    assert names["accuracy"] > 0.9
    trials, decoded = names["train_trials"], sa.decode(names["train_spikes"])
    errors = trials - np.stack([decoded.get_traces(segment_index=index) for index in range(len(trials))])
    snr_db = 10 * np.log10(trials.var(axis=(0, 1)) / (errors**2).mean(axis=(0, 1)))
    assert snr_db.min() > 19.5
    np.testing.assert_allclose(names["train_spikes"].get_property("reconstruction_snr_db"), snr_db, atol=0.1)
    assert names["test_batch"].shape == (len(names["train_batch"]), 100, 8)


@pytest.mark.parametrize("page", [*PAGES, *sorted(TUTORIALS.glob("*.md"))], ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_navigation_lists_every_page():
    listed = re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), flags=re.MULTILINE)
    assert {ROOT / name for name in listed} == {*PAGES, *TUTORIALS.glob("*.md")}


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"::: spikeinterface_adswtteo\.(\w+)\n", page)) == sorted(sa.__all__)


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {sa.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {sa.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name in sa.__all__ if name.islower() or name.endswith("Detector")])
def test_a_public_function_has_an_example_that_runs(name):
    function = getattr(sa, name)
    namespace = {**vars(import_module(function.__module__)), name: function}
    example = doctest.DocTestParser().get_doctest(function.__doc__, namespace, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(example)
    assert result.attempted > 0
    assert result.failed == 0


def documented_callables():
    """Return the public functions and detectors, and the public methods of the results, by name."""
    public = {name: getattr(sa, name) for name in sa.__all__}
    found = {name: one for name, one in public.items() if name.islower() or name.endswith("Detector")}
    for result in (sa.Detection, sa.MatchedFilter, sa.BeerResult, BeerComparison):
        methods = {name: one for name, one in vars(result).items() if inspect.isfunction(one) and name[0] != "_"}
        found |= {f"{result.__name__}.{name}": one for name, one in methods.items()}
    return found


def parameter_entries(function):
    """Return the name, the type and the description of each entry in a docstring's lists of parameters."""
    sections = re.findall(r"Parameters\n-+\n(.*?)(?=^[\w ]+\n---|\Z)", inspect.getdoc(function), flags=re.S | re.M)
    return re.findall(r"^(\S.*?)(?: : (.*))?$((?:\n+ .*)*)", "".join(sections), flags=re.MULTILINE)


@pytest.mark.parametrize("name", documented_callables())
def test_each_parameter_has_its_own_entry_with_type_default_and_meaning(name):
    function = documented_callables()[name]
    types = {}
    for parameter, type_, description in parameter_entries(function):
        assert re.fullmatch(r"\*{0,2}\w+", parameter), f"{parameter} is not one parameter."
        assert type_ or parameter.startswith("*"), f"{parameter} has no type."
        assert description.strip(), f"{parameter} has no description."
        assert not re.search(r"^\s*(As|See) |\bas for `", description), f"{parameter} only refers to another entry."
        types[parameter] = type_
    signature = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    for parameter in signature.parameters.values():
        if parameter.name == "self" or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        assert parameter.name in types, f"{parameter.name} has no entry."
        if parameter.default is not parameter.empty:
            # NumPy's style marks a default of None as "optional".
            pattern = "default|optional" if parameter.default is None else "default"
            assert re.search(pattern, types[parameter.name]), f"{parameter.name} has no default."
