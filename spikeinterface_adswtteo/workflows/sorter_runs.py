"""Running the sorters of a benchmark on one hybrid, here or on a cluster, and collecting their outputs."""

import shutil
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .._core.wording import AdswtteoWarning
from ..hybrid.sorter_choice import SorterPlan
from ..hybrid.sorter_process import SorterError, run_in_subprocess
from .hybrid_recipe import Hybrid
from .parts import building, distribute, is_cancelled
from .results import (
    Results,
    logger,
    save_quietly,
)


def run_sorters(
    plans: list[SorterPlan],
    hybrid: Hybrid,
    part_for: Callable[..., Path],
    results: Results,
    subfolder: Path,
    job_kwargs: dict[str, Any],
    client: Any,
) -> tuple[Path, dict[str, str]]:
    """Write the truth, the sortings and the logs. Return the saved hybrid, and why each failed sorter failed."""
    if not part_for().exists():
        with building(part_for()) as scratch:
            save_quietly(hybrid.recording, scratch / "hybrid", verbose=False, **job_kwargs)
    traces, channel_ids = part_for() / "hybrid", hybrid.truth.get_property("main_channel_id").tolist()
    folder = results.folder / subfolder
    (folder / "logs").mkdir(parents=True)
    save_quietly(hybrid.truth, folder / "truth")
    is_finished = {plan.label: part_for(plan).exists() for plan in plans}
    sort = partial(_sort, traces, channel_ids, job_kwargs["n_jobs"], client is not None)
    tasks = [(plan, partial(sort, plan, part_for(plan))) for plan in plans]

    failures = {}
    for number, (plan, wait) in enumerate(distribute(tasks, client), 1):
        action = "Reusing the earlier output of" if is_finished[plan.label] else "Running"
        logger.info("%s %s (%d of %d).", action, plan.label, number, len(plans))
        log = folder / "logs" / f"{plan.label}.log"
        try:
            wait()
        except SorterError as error:
            failures[plan.label] = error.args[0].rstrip(".") + "."
            log.write_bytes(error.args[1])
            log_name = log.relative_to(results.folder).as_posix()
            message = f"The sorter {plan.label} failed, as {log_name} shows. {failures[plan.label]}"
            warnings.warn(message, AdswtteoWarning, stacklevel=1)
        else:
            shutil.copyfile(part_for(plan) / "log.txt", log)
            shutil.copytree(part_for(plan) / "sorting", folder / "sortings" / plan.label)
    earlier = [path.name for path in (results.destination / subfolder).glob("sortings/*")]
    if earlier and (len(failures) == len(plans) or failures.keys() & earlier):
        raise ValueError(f"No output was replaced, because {' and '.join(failures)} failed.")
    return traces, failures


def _sort(traces: Path, channel_ids: list[Any], n_jobs: int, is_remote: bool, plan: SorterPlan, part: Path) -> None:
    if not traces.exists():
        raise FileNotFoundError(f"A worker cannot see {traces.parents[1]}. Choose an output on a shared file system.")
    if not part.exists():
        with building(part) as scratch:
            run_in_subprocess(plan, traces, channel_ids, scratch, n_jobs, lambda: is_remote and is_cancelled())
