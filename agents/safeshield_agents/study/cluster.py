"""Train a study's runs on a Dask cluster. Their files travel as bytes, so no shared disk is needed."""

from __future__ import annotations

import tempfile
from collections.abc import Generator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from distributed import Client, as_completed, get_worker

from safeshield_agents.storage.files import write_atomically
from safeshield_agents.study.runner import Outcome, run_folder
from safeshield_agents.study.worker import RunFailed, train_in_subprocess
from safeshield_agents.training import folder
from safeshield_agents.training.options import RunOptions

_CONNECT_SECONDS = 10


def train_on_cluster(runs: Sequence[RunOptions], out: Path, scheduler: str) -> Generator[Outcome, None, None]:
    """Yield each run as it ends. If a worker is lost, the scheduler gives its run to another.

    When this client goes, by Ctrl-C or otherwise, the scheduler cancels its tasks, and they end their runs.
    """
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise OSError(
            f"no Dask scheduler answers at {scheduler}. Give the address that `dask scheduler` printed."
        ) from error
    with client:
        tasks = {
            client.submit(_train, *_parcel(run, out), pure=False, priority=-position): run
            for position, run in enumerate(runs)
        }
        for task in as_completed(list(tasks), loop=client.loop):
            run, directory = tasks[task], run_folder(out, tasks[task])
            try:
                files = task.result()
                if run != run.self_contained():
                    del files[folder.RECORD]
                with folder.claim(directory, asdict(run)):
                    _unpack(files, directory)
                    (directory / folder.CHECKPOINT).unlink(missing_ok=True)
            except Exception as error:  # whatever a remote task raised is that run's failure alone
                yield Outcome(run, str(error) or type(error).__name__)
            else:
                yield Outcome(run, None)
            task.release()


def _parcel(run: RunOptions, out: Path) -> tuple[RunOptions, dict[str, bytes]]:
    """What a worker needs. An older run may name a file among its options: that record stays here."""
    sent, files = run.self_contained(), _pack(run_folder(out, run))
    if sent != run:
        files.pop(folder.RECORD, None)
    return sent, files


def _train(run: RunOptions, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """On a worker: resume from `files` if there are any, and return the finished run's."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    with tempfile.TemporaryDirectory(prefix="safeshield-") as scratch:
        with folder.claim(Path(scratch), asdict(run)):
            _unpack(files, Path(scratch))
        try:  # Dask marks a running task as cancelled, but cannot stop it.
            train_in_subprocess(run, Path(scratch), lambda: task.state == "cancelled")
        except RunFailed as error:  # name the files as the user knows them
            raise RunFailed(str(error).replace(scratch, str(run_folder(Path(), run)))) from None
        return _pack(Path(scratch))


def _pack(directory: Path) -> dict[str, bytes]:
    """A run's files, in the order of `folder.CONTENTS`: the summary arrives last."""
    paths = [path for name in folder.CONTENTS for path in (directory / name, *(directory / name).glob("*"))]
    return {path.relative_to(directory).as_posix(): path.read_bytes() for path in paths if path.is_file()}


def _unpack(files: Mapping[str, bytes], directory: Path) -> None:
    for name, content in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(directory / name, content)
