"""Random spike trains, written in every layout and spelling, come back whole or are refused."""

import csv
import io
import warnings
from itertools import zip_longest

import numpy as np
import pytest

import spikeinterface_adswtteo as sa

RATE = 20000.0
LAYOUTS = ("row_per_spike", "column_per_unit", "row_per_unit")
PER_SAMPLE = {"s": 1 / RATE, "ms": 1000 / RATE, "samples": 1}
AWKWARD = ["FS", "rate", "date", "time", "ms", "S1", "T2", "unit", "cell b", "id", "1a", "#3", "%x", "=1+1", "Müller"]
AWKWARD += ["a,b", "a;b", 'the "good" one', "12", "3", "2.5", "1e", "True", "sample 2", "noise", "mean", "min", "1-2"]
NAMES = {
    "awkward": lambda rng, size: rng.choice(AWKWARD, size, replace=False).tolist(),
    "numbers": lambda rng, size: list(map(str, rng.choice(40, size, replace=False))),
    "counted": lambda rng, size: [f"unit{index + 1}" for index in range(size)],
    "plexon": lambda rng, size: [f"sig{index // 2:03}{'ab'[index % 2]}" for index in range(size)],
    "none": lambda rng, size: [None] * size,
}


def random_table(seed):
    """Return the text, the unit of time, the layout and the trains by name."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    layout, unit, num_units, most = pick(*LAYOUTS), pick(*PER_SAMPLE), pick(2, 3, 5, 12), pick(4, 30, 400)
    names = NAMES[pick(*list(NAMES)[: 4 if layout == "row_per_spike" else 5])](rng, num_units)
    sizes = pick(*[rng.integers(1, most + 1, num_units)] * 3, [most] * num_units)
    trains = [rng.choice(2_000_000, size, replace=False) + 100 for size in sizes]
    trains = [np.sort(train) for train in trains] if rng.random() < 0.85 else trains
    separator, decimal = pick((",", "."), (",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (",", ","))
    spelling, padding = pick("{:.12g}", "{:.6f}", "{:.12e}"), pick("", "", "NaN", "NA", "0", None)
    cells = [[spelling.format(one * PER_SAMPLE[unit]).replace(".", decimal) for one in train] for train in trains]

    if layout == "row_per_spike":
        rows = [[name, cell] for name, train in zip(names, cells, strict=True) for cell in train]
        rows = pick(rows, sorted(rows, key=lambda row: float(row[1].replace(",", "."))))
        rows = [*pick([], [["unit", "time"]], [["Cluster", f"Time ({unit})"]]), *rows]
        rows = pick(rows, [row[::-1] for row in rows])
    else:
        cells = [[name, *train] if name else train for name, train in zip(names, cells, strict=True)]
        rows = list(map(list, zip_longest(*cells, fillvalue=padding or "")))
        rows = rows if layout == "column_per_unit" else list(map(list, zip(*rows, strict=True)))
        while padding is None and (padded := [row for row in rows if row[-1] == ""]):
            for row in padded:
                row.pop()
    text = io.StringIO()
    text.write(pick("", "", "", "Rat 12, day 3\n\n", "# exported on Monday\n"))
    csv.writer(text, delimiter=separator, lineterminator=pick("\n", "\r\n")).writerows(rows)
    return (
        text.getvalue(),
        unit,
        layout,
        [(name, sorted(one.tolist())) for name, one in zip(names, trains, strict=True)],
    )


def outcome(path, seed, is_layout_stated):
    text, unit, layout, expected = random_table(seed)
    path.write_bytes(text.encode(("utf-8", "utf-8-sig", "utf-16", "cp1252")[seed % 4]))
    try:
        with warnings.catch_warnings(action="ignore"):
            sorting = sa.read_spike_times(path, RATE, time_unit=unit, layout=layout if is_layout_stated else None)
    except ValueError as error:
        return f"crashed: {error}" if "Cannot read" in str(error) else f"refused: {error}"
    is_named = expected[0][0] is not None
    found = [(str(one) if is_named else None, sorting.get_unit_spike_train(one).tolist()) for one in sorting.unit_ids]
    return "whole" if sorted(found) == sorted(expected) else f"misread: {[(name, len(one)) for name, one in found]}"


@pytest.mark.parametrize(("is_layout_stated", "least_share"), [(False, 0.8), (True, 0.9)])
def test_random_tables_come_back_whole_or_are_refused(tmp_path, is_layout_stated, least_share):
    outcomes = {seed: outcome(tmp_path / "truth.txt", seed, is_layout_stated) for seed in range(200)}
    assert {seed: one for seed, one in outcomes.items() if not one.startswith(("whole", "refused"))} == {}
    assert list(outcomes.values()).count("whole") >= least_share * len(outcomes)
