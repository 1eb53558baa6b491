"""Run a script's calls, and record the results that a program could depend on.

A script runs under an earlier release and under this one, each in a process and a folder of its own. So this
module may import only what every release has.
"""

import hashlib
import io
import json
import re
import shlex
import sys
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import rasterio
import xarray as xr
from distributed import LocalCluster
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

from jma_ingest.cli import main
from tests.cli.interface import interface
from tests.processes import Daemon, eventually, fetch
from tests.stores import snapshot

FOR_PEOPLE = "# for people"
"""The output of a line with this remark may be reworded, so only its presence is recorded."""


class Transcript:
    """The results of the calls so far. A line in `calls` is a command line without `jma-ingest`.

    A line may end in a remark, such as `# exits with 1`. A word in capitals stands for its entry in `words`,
    which begin with those that the test has passed to this process.
    """

    def __init__(self):
        self.calls = {}
        self.words = json.loads(sys.argv[1])

    def arguments(self, line):
        return [self.words.get(word, word) for word in shlex.split(line, comments=True)]

    def record(self, line, **results):
        assert line not in self.calls, f"give the second `{line}` a remark, to tell it from the first"
        self.calls[line] = results

    def run(self, *lines):
        """Run each line within this process. Record its exit status, its output and the file it writes."""
        for line in lines:
            arguments = self.arguments(line)
            status, output = _run_main(arguments)
            written = re.search(r" (?:-o|--output) (\S+)", line)
            file = _file_content(Path(written[1])) if written and status == 0 else None
            self.record(line, status=status, output=_lasting_output(line, output), file=file)

    @contextmanager
    def scheduler(self):
        """Let the word SCHEDULER stand for a Dask cluster on loopback, whose worker is a thread of ours."""
        on_loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **on_loopback) as cluster:
            self.words["SCHEDULER"] = cluster.scheduler_address
            yield

    def watch(self, line):
        """Run the daemon until `inbox` is empty. Record its routes, metrics and log, and what it moved."""
        daemon = Daemon(*self.arguments(line)[1:])
        try:
            eventually(lambda: not any(Path("inbox").iterdir()), daemon.log)
            stored = daemon.wait_for("stored in")
            answers = {route: fetch(daemon.url().rstrip("/") + route) for route in self.words["ROUTES"]}
        finally:
            daemon.stop()
        self.record(
            line,
            status=daemon.finish(),
            routes={route: status for route, (status, _) in answers.items()},
            health=answers["/healthz"][1].decode(),
            metrics=_metrics(answers["/metrics"][1].decode()),
            log={key: type(value).__name__ for key, value in stored.items()},
            moved=[files_in("archive"), files_in("quarantine")],
        )

    def save(self, **more):
        """Write all results and the release's interface to results.json, without this folder's name."""
        results = json.dumps({"calls": self.calls, "interface": interface()} | more, default=str)
        Path("results.json").write_text(results.replace(f"{Path.cwd()}/", ""))


def _run_main(arguments):
    """Return the exit status and the output, which goes through bytes to keep its byte order mark."""
    output = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    status = 0
    with patch("sys.argv", ["jma-ingest", *arguments]), redirect_stdout(output):
        try:
            main()
        except SystemExit as ending:
            status = ending.code or 0
    return status, output.buffer.getvalue().decode()


def _lasting_output(line, output):
    """Return a command's output without the parts that depend on the clock."""
    if FOR_PEOPLE in line:
        return bool(output)
    if "--json" not in line or not output:
        return re.sub(r" in \d+\.\d s\b", "", output)
    document = json.loads(output)
    if line.startswith("inspect"):
        return dict(enumerate(document))
    if line.startswith("status"):
        document["time"] = re.sub(r"\d", "0", document["time"])
        document["stores"] = {each["store"]: each for each in document["stores"]}
        for store in document["stores"].values():
            store |= {key: type(store[key]).__name__ for key in store.keys() & {"age_seconds", "moved"}}
    return document


def _file_content(path):
    """Describe an export in full, and a picture by its form alone, since its looks may change."""
    if path.suffix in (".nc", ".nc4"):
        return dataset_content(xr.load_dataset(path, decode_cf=False))
    if path.suffix in (".tif", ".tiff"):
        with rasterio.open(path) as raster:
            return {
                "profile": dict(raster.profile),
                "bands": [raster.descriptions, raster.units],
                "tags": {band: raster.tags(band) for band in (0, *raster.indexes)},
                "values": digest(raster.read()),
            }
    if path.suffix in (".svg", ".pdf"):
        return path.read_bytes()[:4].decode()
    with Image.open(path) as picture:
        return {"format": picture.format, "frames": getattr(picture, "n_frames", 1)}


def _metrics(text):
    """Return the type of each of our metrics, and the names and the labels of its samples."""
    return {
        family.name: {"type": family.type} | {f"{each.name}{each.labels}": None for each in family.samples}
        for family in text_string_to_metric_families(text)
        if family.name.startswith("jma")
    }


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file())


def digest(values):
    values = np.asarray(values)
    return [str(values.dtype), values.shape, hashlib.sha256(repr(values.tolist()).encode()).hexdigest()]


def dataset_content(dataset):
    variables = {
        name: {
            "dimensions": variable.dims,
            "is_coordinate": name in dataset.coords,
            "values": digest(variable.values),
            "attributes": variable.attrs,
        }
        for name, variable in dataset.variables.items()
    }
    return {"variables": variables, "attributes": dataset.attrs}


def stores_content(folder):
    """Describe every store in a folder, as plain xarray reads it."""
    return {name: dataset_content(dataset) for name, dataset in snapshot(folder).items()}
