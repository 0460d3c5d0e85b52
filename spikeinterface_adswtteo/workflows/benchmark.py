"""Benchmarking sorters: add known spikes to a recording, run the sorters on it, and judge them by BEER."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from spikeinterface.core.job_tools import fix_job_kwargs

from .._core.checks import check_flag, check_integer
from .._core.outputs import PathLike
from ..beer.compute import compute_beer
from ..hybrid.sorter_choice import plan_sorters
from ..hybrid.sorter_process import check_geometry
from ..io.saved import read_saved_recording
from ..preprocessing.chain import Preprocessing
from .benchmark_result import PARAMETERS, BenchmarkResult, write_beer_outputs
from .hybrid_recipe import Recipe
from .parts import check_client, hash_of, keeping_parts
from .results import (
    collecting_warnings,
    read_json,
    run_in_folder,
    saving_results,
    to_json,
)
from .selection import Selection
from .sorter_runs import run_sorters
from .sources import Source, find_sources, is_single


def benchmark_sorters(
    recording: Any,
    folder: PathLike | None = None,
    *,
    sorters: Sequence[str] | None = None,
    sorter_params: Mapping[str, Mapping[str, Any]] | None = None,
    num_units: int | None = None,
    snr: tuple[float, float] = (4.0, 14.0),
    firing_rate_hz: float = 5.0,
    seed: int = 0,
    channels: Sequence[Any] | None = None,
    exclude_channels: Sequence[Any] | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    segment: int | None = None,
    filtered: bool | None = None,
    freq_min: float | None = None,
    freq_max: float | None = None,
    reference: str | None = None,
    max_pictures: int = 6,
    overwrite: bool = False,
    job_kwargs: dict[str, Any] | None = None,
    client: Any = None,
    **file_options: Any,
) -> Any:
    """Find out which sorter is best on a recording that has no ground truth, as ``adswtteo benchmark`` does.

    Each sorter runs in its own process on the result of `make_hybrid`, and is judged on the added units. One that fails
    gives a warning and does not stop the others. After an interruption, the same call reuses the finished sortings.

    Parameters
    ----------
    recording : Recording, path, or a list or a dict of them
        The recording. Several are benchmarked one after another, each in its own subfolder.
    folder : str or Path, optional
        The output folder. By default the results lie in a temporary folder for as long as they are in use. While the
        sorters run, a copy of the traces lies beside it.
    sorters : list of str, optional
        The names of SpikeInterface's sorters. ``"low=simple"`` runs ``simple`` under the label ``low``. By default
        SpikeInterface's own sorters run, as far as their packages are installed.
    sorter_params : dict, optional
        The parameters of each sorter, by label. A key such as ``"filtering.freq_min"`` reaches inside a dict.
    num_units : int, optional
        The number of units to add. By default it is two more than the number of channels, but at most 20.
    snr : tuple of two floats, default: (4.0, 14.0)
        The sizes of the smallest and the largest added unit, in noise levels.
    firing_rate_hz : float, default: 5.0
        The firing rate of each added unit.
    seed : int, default: 0
        The seed of the added spikes, and of the sorters that have none.
    channels : list, optional
        Use only the channels with these ids or names.
    exclude_channels : list, optional
        Leave out the channels with these ids or names.
    start_s : float, optional
        Start this many seconds after the first sample. The spike times then count from there.
    end_s : float, optional
        Stop this many seconds after the first sample.
    segment : int, optional
        Use only this segment.
    filtered : bool, optional
        Whether the recording is band-passed already. By default this is judged from the recording.
    freq_min : float, optional
        Band-pass from this frequency in Hz before the spikes are added. By default the sorters get the given traces.
    freq_max : float, optional
        Band-pass up to this frequency in Hz before the spikes are added.
    reference : {"median", "average"}, optional
        Band-pass and subtract this common reference before the spikes are added.
    max_pictures : int, default: 6
        The number of units that the report draws.
    overwrite : bool, default: False
        Whether to replace the earlier results in ``folder``, once the new ones are complete.
    job_kwargs : dict, optional
        SpikeInterface's options for chunks, workers and the progress bar. Each sorter gets ``n_jobs``.
    client : dask.distributed.Client, optional
        Spread the sorters' runs over this client's workers, which must see the parent of ``folder``.
    **file_options
        The arguments with which `read_recording` opens a path, such as ``probe`` or ``sampling_frequency``.

    Returns
    -------
    BenchmarkResult or dict
        The ranking, and the errors on each added unit. Several recordings give a dict of results by name.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[30.0], seed=0)
    >>> benchmark_sorters(recording, sorters=["simple", "tridesclous2"]).ranking  # doctest: +SKIP
    """
    recipe = Recipe(
        file_options,
        Selection(channels, exclude_channels, start_s, end_s, segment),
        Preprocessing(filtered, freq_min, freq_max, reference),
        {"num_units": num_units, "snr": snr, "firing_rate_hz": firing_rate_hz, "seed": seed},
    )
    requests = [sorters] if isinstance(sorters, str) else list(sorters or [])
    check_integer("max_pictures", max_pictures, at_least=0)
    check_flag("overwrite", overwrite)
    check_client(client)
    jobs = fix_job_kwargs(job_kwargs or {})

    def run(source: Source, output: Path) -> BenchmarkResult:
        with collecting_warnings() as messages:
            whole = source.open(file_options)
            plans = plan_sorters(requests, sorter_params or {}, sampling_frequency=whole.sampling_frequency, seed=seed)
            check_geometry(recipe.selection.apply(whole).recording)
            inputs = [source.fingerprint(whole), to_json(asdict(recipe))]
            run_hash = hash_of(inputs, plans)
            if not is_single(recording) and not overwrite and read_json(output / PARAMETERS).get("hash") == run_hash:
                return BenchmarkResult.load(output)
            with saving_results(output, overwrite=overwrite, inputs=[source.path]) as results:
                hybrid = recipe.make_hybrid(source, whole)
                with keeping_parts(output) as part_for:
                    part_for = partial(part_for, inputs, hybrid.truth.to_spike_vector().tobytes())
                    traces, failures = run_sorters(plans, hybrid, part_for, results, jobs, client)
                    band_passed = Preprocessing().apply(read_saved_recording(traces)).recording
                    beer = compute_beer(band_passed, hybrid.truth, job_kwargs=jobs)
                    result = BenchmarkResult(results.folder, beer, failures, hybrid.facts, messages)
                    title = f"Sorter benchmark: {source.name}"
                    write_beer_outputs(results, result._section, title, max_pictures, jobs["progress_bar"])
                    used = {plan.label: {"sorter_name": plan.sorter_name, "params": plan.params} for plan in plans}
                    record = {"n_jobs": jobs["n_jobs"], "sorters": used, "beer": beer.params, "hash": run_hash}
                    results.write_parameters("benchmark", hybrid.parameters | record | {"failures": failures})
        result.folder = output
        return result

    if is_single(recording):
        return run_in_folder(folder, partial(run, find_sources(recording, file_options, None)[0]))
    parent = None if folder is None else Path(folder).expanduser().resolve()
    results: dict[str, BenchmarkResult] = {}
    for source in find_sources(recording, file_options, parent):
        name = source.name if source.name not in results else f"{source.name}_{len(results) + 1}"
        results[name] = run_in_folder(parent and parent / name, partial(run, source))
    return results
