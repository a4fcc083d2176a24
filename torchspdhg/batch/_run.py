"""Driving a batch: plan each scan, solve its slabs, join them, and report."""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any

from distributed import Client
from tqdm import tqdm

from torchspdhg.base.checks import named, whole
from torchspdhg.base.files import FilePath, as_path, check_output, remove
from torchspdhg.base.locks import held
from torchspdhg.base.text import write_csv
from torchspdhg.batch import _cluster
from torchspdhg.batch._dispatch import Dispatcher, Task
from torchspdhg.batch._jobs import Job, find_jobs
from torchspdhg.batch._plan import Room
from torchspdhg.batch._records import FOLDER
from torchspdhg.batch._tasks import assemble, begin, solve_slab, solve_streamed
from torchspdhg.errors import InputError
from torchspdhg.io import WRITERS
from torchspdhg.options import parsers
from torchspdhg.report import contact_sheet, save_figure

COLUMNS = (
    "name",
    "status",
    "gap",
    "epochs",
    "seconds",
    "center",
    "tv",
    "input",
    "output",
    "message",
    "certified",
    "misfit",
    "warnings",
)
_REPORTS = ("summary.csv", "contact-sheet.png")


def reconstruct_batch(
    inputs: FilePath | Sequence[FilePath],
    output: FilePath,
    *,
    format: str = "tif",
    memory: int | str | None = None,
    workers: int | None = None,
    threads: int = 1,
    client: Client | str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: object,
) -> list[dict[str, Any]]:
    """Reconstruct many scans into a folder.

    A scan that fails does so alone. Finished scans are skipped unless their input or settings have changed.
    Returns the rows of `summary.csv`, whose "status" is "done", "skipped", "epoch limit" or "failed".

    Args:
        inputs: Files, folders, patterns or TOML job files.
        output: The folder for the volumes, `summary.csv` and `contact-sheet.png`.
        format: A suffix that `save` knows, without its dot.
        memory: Each worker's budget, in bytes or as "8GB"; by default a share of what is free. A larger
            scan is solved in slabs.
        workers: Local processes; by default one for each GPU, or for each core.
        threads: Of each local worker.
        client: A Dask `Client` or a scheduler's address. Without one, a cluster starts on loopback, and
            a script must call this under `if __name__ == "__main__":`.
        overwrite: Whether to replace existing files.
        progress: Whether to show a bar.
        **options: Those of `load` and of the command `reconstruct`.
    """
    output = as_path(output).absolute()
    suffix = named("format", format, {s[1:]: s for s in WRITERS})
    budget = None if memory is None else parsers.byte_count("memory", memory)
    workers = workers if workers is None else whole("workers", workers, most=4096)
    threads = whole("threads", threads)
    jobs = find_jobs(
        [inputs] if isinstance(inputs, str | os.PathLike) else inputs, output, suffix, options
    )
    for name in _REPORTS if output.is_dir() else ():
        check_output(output / name, overwrite or (output / FOLDER).is_dir())
    cluster: Any = (
        _cluster.remote_client(client)
        if isinstance(client, str)
        else contextlib.nullcontext(client)
    )
    if client is None:
        device = next((job.options["device"] for job in jobs if "device" in job.options), "auto")
        cluster = _cluster.local_client(
            _cluster.worker_environments(device, workers, threads, budget)
        )
        # Each worker sees only its own GPU.
        for job in (job for job in jobs if job.options.get("device", "").startswith("cuda:")):
            job.options["device"] = "cuda"
    try:
        (output / FOLDER).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {output}: {error.strerror}") from None
    with held(output / FOLDER, f"batch is writing to {output}"):
        with cluster as connected, tqdm(total=0, unit="slab", disable=not progress or None) as bar:
            rows = _drive(connected, jobs, budget, overwrite, bar)
        write_csv(output / _REPORTS[0], COLUMNS, rows)
        sheet = contact_sheet(rows, [job.kept(".png") for job in jobs])
        save_figure(sheet, output / _REPORTS[1], dpi=100)
    return rows


def _drive(
    client: Client, jobs: Sequence[Job], memory: int | None, overwrite: bool, bar: Any
) -> list[dict[str, Any]]:
    hosts = [address.rpartition(":")[0] for address in client.nthreads()]
    neighbours = max(map(hosts.count, hosts), default=1)
    room = Room(memory, neighbours, max(1, neighbours // len(jobs)))
    rows = dict[int, dict[str, Any]]()
    plans = dict[int, dict[str, Any]]()
    slabs_left = dict[int, int]()
    tasks = Dispatcher(client)

    def submit(number: int, function: Callable[..., Any], *arguments: Any) -> None:
        tasks.submit(Task(number, function, (jobs[number], *arguments)))

    for number in range(len(jobs)):
        submit(number, begin, room, overwrite)
    for task, value, failure in tasks:
        number, job = task.number, jobs[task.number]
        bar.update(task.function in (solve_slab, solve_streamed))
        if failure:
            rows[number] = _row(job, "failed", {"notes": [failure]}) | {"output": ""}
            tasks.cancel(number)
            remove(job.kept(".rows"))
        elif task.function is solve_slab:
            slabs_left[number] -= 1
            if not slabs_left[number]:
                submit(number, assemble, plans[number])
        elif "streamed" in value:
            bar.total += 1
            submit(number, solve_streamed, value, room)
        elif "slabs" in value:
            plans[number], slabs_left[number] = value, len(value["slabs"])
            bar.total += len(value["slabs"])
            brief = {
                name: value[name] for name in value if name not in ("slabs", "geometry", "notes")
            }
            for ends in value["slabs"]:
                submit(
                    number, solve_slab, brief, *ends, room.spare if len(value["slabs"]) == 1 else 1
                )
        else:
            status = "skipped" if task.function is begin else "done"
            rows[number] = _row(job, "epoch limit" if value["limited"] else status, value)
    return [rows[number] for number in range(len(jobs))]


def _row(job: Job, status: str, record: dict[str, Any]) -> dict[str, Any]:
    known = {
        "name": job.name,
        "status": status,
        "input": str(job.input),
        "output": str(job.output),
        "message": "; ".join(record["notes"]),
        "warnings": "; ".join(entry["message"] for entry in record.get("warnings", ())),
    }
    return {column: known.get(column, record.get(column)) for column in COLUMNS}
