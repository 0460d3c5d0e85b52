"""``adswtteo benchmark``: add known spikes to a recording, run sorters on it, and judge them by BEER."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..workflows.results import describe_folder, save_quietly, saving_results
from . import options
from .options import PreprocessingOptions, SelectionOptions, flag
from .runner import show_summary

if TYPE_CHECKING:
    from ..workflows.hybrid_recipe import Recipe


@dataclass(frozen=True)
class HybridOptions:
    """Which units are added. These are arguments of `make_hybrid`."""

    num_units: Annotated[
        int | None, flag("--num-units", "N", "The number of units in each hybrid. [default: channels + 2, at most 20]")
    ] = None
    snr: Annotated[
        tuple[float, float], flag("--snr", "LOW HIGH", "The sizes of the smallest and largest unit, in noise levels.")
    ] = (4.0, 14.0)
    firing_rate_hz: Annotated[float, flag("--firing-rate-hz", "HZ", "The firing rate of each added unit.")] = 5.0
    motion: Annotated[
        str, flag("--motion", "FOLDER", "The drift of the added units: auto, none, or a folder from Motion.save.")
    ] = "auto"
    seed: Annotated[int, flag("--seed", "N", "The seed of the added spikes, and of the sorters.")] = 0


def benchmark(
    path: options.RecordingPath,
    *,
    sorter: Annotated[
        list[str] | None,
        flag("--sorter", "NAME", "A sorter to run, or LABEL=NAME. Repeatable. [default: SpikeInterface's own]"),
    ] = None,
    sorter_option: Annotated[
        list[str] | None,
        flag("--sorter-option", "NAME.KEY=VALUE", "A sorter's parameter, as in simple.detect_threshold=4. Repeatable."),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        flag("--sweep", "NAME.KEY=A,B", "Try several values, as in simple.detect_threshold=4,5,6. Repeatable."),
    ] = None,
    repeats: Annotated[
        int | None,
        flag("--repeats", "N", "The number of hybrids. [default: enough for about 24 units, or 1 with --num-units]"),
    ] = None,
    good_only: options.GoodOnly = False,
    export_only: Annotated[
        bool, typer.Option("--export-only", help="Only write the hybrid and its truth, for a sorter to run elsewhere.")
    ] = False,
    destination: options.OutputOptions,
    added: HybridOptions,
    max_pictures: Annotated[
        int, typer.Option("--max-pictures", metavar="N", min=0, help="The number of units that the report draws.")
    ] = 6,
    selection: SelectionOptions,
    preprocessing: PreprocessingOptions,
    reader: options.ReaderOptions,
    jobs: options.JobOptions,
    scheduler: options.Scheduler = None,
) -> None:
    """Find out which sorter is best on a recording that has no ground truth.

    Adds units with known spike times to the recording, runs the sorters on this hybrid, and compares their errors on
    the added units with BEER and the floor. Writes a folder with report.html, ranking.csv, the other files of
    `adswtteo beer`, the truth, and each sorter's output and log. An interrupted run continues when you repeat it.

    The sorters get the traces as they are in the file. With --freq-min, --freq-max or --reference, the recording is
    preprocessed first, and the spikes are added to the result.

    \b
    Examples:
      adswtteo benchmark my_recording --end-s 300
      adswtteo benchmark tetrode.nwb --probe tetrodes --sorter simple --sorter tridesclous2
      adswtteo benchmark run_g0 --sweep tridesclous2.detect_threshold=4,5,6 --repeats 2
      adswtteo benchmark run_g0 --sorter kilosort4 --sorter-option kilosort4.docker_image=true
      adswtteo benchmark run_g0 --export-only
    """
    from ..hybrid.make import AddedUnits
    from ..workflows.benchmark import benchmark_sorters
    from ..workflows.hybrid_recipe import Recipe

    output = destination.folder_for(path, "benchmark")
    if export_only:
        if sorter or sorter_option or sweep or good_only:
            raise ValueError("--export-only runs no sorter, so it takes none of the options for sorters.")
        if repeats not in (None, 1):
            raise ValueError("--export-only writes one hybrid. For another one, run it again with another --seed.")
        units = AddedUnits(added.num_units, added.snr, added.firing_rate_hz)
        recipe = Recipe(reader.arguments, selection, preprocessing, units, added.motion, added.seed)
        _export(recipe, path, output, destination.overwrite, jobs.job_kwargs)
        return

    sorter_params: dict[str, dict[str, Any]] = {}
    for key, value in options.parse_pairs("--sorter-option", sorter_option, has_dotted_keys=True).items():
        label, _, name = key.partition(".")
        if not name:
            raise ValueError(f"--sorter-option takes SORTER.PARAMETER=VALUE, such as simple.seed=1, got {key!r}.")
        sorter_params.setdefault(label, {})[name] = value
    with options.dask_client(scheduler) as client:
        result = benchmark_sorters(
            path,
            output,
            sorters=sorter,
            sorter_params=sorter_params,
            sweep=_parse_sweeps(sweep or []),
            good_only=good_only,
            repeats=repeats,
            max_pictures=max_pictures,
            overwrite=destination.overwrite,
            job_kwargs=jobs.job_kwargs,
            client=client,
            **(vars(added) | vars(selection) | vars(preprocessing) | reader.arguments),
        )
    show_summary(result.headline, result.facts | {"output": describe_folder(output)}, result.cautions)
    if not result.sortings:
        raise typer.Exit(1)


def _parse_sweeps(texts: list[str]) -> dict[str, list[Any]]:
    sweeps: dict[str, list[Any]] = {}
    for text in texts:
        ((parameter, values),) = options.parse_pairs("--sweep", [text], has_dotted_keys=True).items()
        if isinstance(values, str):  # Bare words, as in hdbscan,kmeans, are no Python literal.
            values = [options.parse_pairs("--sweep", [f"value={word}"])["value"] for word in values.split(",") if word]
        sweeps.setdefault(parameter, []).extend(values if isinstance(values, list | tuple) else [values])
    return sweeps


def _export(recipe: "Recipe", path: Path, folder: Path, overwrite: bool, job_kwargs: dict[str, Any]) -> None:
    """Write one hybrid and its truth, for a sorter that runs elsewhere."""
    from ..workflows.sources import find_sources

    (source,) = find_sources(path, recipe.file_options, None)
    with saving_results(folder, overwrite=overwrite, inputs=[path]) as results:
        [(recording, truth, _)], record = recipe.make_hybrids(source, source.open(recipe.file_options), 1, job_kwargs)
        if num_positive := list(truth.get_property("peak_sign")).count("pos"):
            record["facts"]["signs"] = f"{num_positive} of the added units are positive, so set your sorter's sign"
        save_quietly(recording, results.folder / "hybrid", verbose=False, **job_kwargs)
        save_quietly(truth, results.folder / "truth")
        results.write_parameters("benchmark", record)

    traces = f"{folder / 'hybrid' / 'traces_cached_seg0.raw'}: {recording.get_dtype()}, channels interleaved, no header"
    if recording.get_num_segments() > 1:
        traces += ", and one such file for each further segment"
    command = shlex.join(["adswtteo", "beer", str(folder / "hybrid"), "--truth", str(folder / "truth")])
    show_summary(
        "Exported the hybrid recording and its true spikes.",
        {**record["facts"], "traces": traces, "output": describe_folder(folder)},
        [f"Sort the traces, and then judge the result with: {command} --sorting SORTER_OUTPUT"],
    )
