"""The parts of a long run, such as one recording's detection or one sorter's run: keeping them, and distributing them.

Finished parts lie in the folder OUTPUT_unfinished, each under a hash of its input and settings. A part appears by a
rename, so one that exists is complete, however the run ended. The parts are removed once the results are in place.
"""

import shutil
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from .. import __version__

UNFINISHED = "_unfinished"
Label = TypeVar("Label")


def hash_of(*values: Any) -> str:
    """Return a hash of any values that can be pickled, and of this package's version."""
    import joblib

    return joblib.hash([__version__, *values])


@contextmanager
def keeping_parts(output: Path) -> Iterator[Callable[..., Path]]:
    """Yield a function that gives the folder of the part with the given inputs. The caller has locked ``output``."""
    folder = output.with_name(output.name + UNFINISHED)

    def remove(pattern: str) -> None:
        for path in folder.glob(pattern):
            shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):  # Anything that the user has put there stays.
            folder.rmdir()

    remove("adswtteo-scratch-*")  # An earlier run may have been killed.
    try:
        yield lambda *inputs: folder / f"adswtteo-part-{hash_of(*inputs)}"
        remove("adswtteo-part-*")
    except BaseException as error:
        if any(folder.glob("adswtteo-part-*")):
            error.add_note(f"The finished work is kept in {folder}. Repeat the call to continue.")
        raise
    finally:
        remove("adswtteo-scratch-*")


@contextmanager
def building(part: Path) -> Iterator[Path]:
    """Yield an empty folder, which becomes ``part`` if the block ends without an error."""
    scratch = part.with_name(f"adswtteo-scratch-{uuid.uuid4().hex}")
    scratch.mkdir(parents=True)
    try:
        yield scratch
        scratch.replace(part)
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None  # Any note on what the block had saved no longer holds.
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "nthreads"):
        raise ValueError(f"client must be a dask.distributed.Client, got {client!r}.")


def count_threads(client: Any) -> int:
    return max(sum(client.nthreads().values()), 1)


def is_cancelled() -> bool:
    """On a Dask worker, return whether the client has cancelled the running task, or has ended."""
    from distributed import get_worker

    return get_worker().state.tasks[get_worker().get_current_task()].state == "cancelled"


def distribute(
    tasks: Iterable[tuple[Label, Callable[[], Any]]], client: Any
) -> Iterator[tuple[Label, Callable[[], Any]]]:
    """Yield each label, in order, with a function that returns its task's result or raises its error.

    Without a client, that function is the task. With one, the tasks run ahead on the workers, but only so far that
    the memory for their inputs and results does not grow with their number.
    """
    if client is None:
        yield from tasks
        return
    running: deque[tuple[Label, Any]] = deque()
    try:
        for label, task in tasks:
            running.append((label, client.submit(task, pure=False)))
            if len(running) > 2 * count_threads(client):
                yield running[0][0], running[0][1].result
                running.popleft()
        for label, future in running:
            yield label, future.result
    finally:
        client.cancel([future for _, future in running])
