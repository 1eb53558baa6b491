import json
import os
import subprocess
import sys

import pytest

from tests.processes import SOAK


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(5 if SOAK else 1))
@pytest.mark.parametrize(
    "checks",
    [
        # With bounds checks, the process must first compile every kernel.
        pytest.param({"NUMBA_BOUNDSCHECK": "1"}, id="bounds checked", marks=pytest.mark.integration),
        pytest.param({}, id="as shipped"),
    ],
)
def test_mutations_give_success_or_one_of_our_errors(tmp_path, checks, seed):
    """The long form's 100,000 mutations come in five parts, so that pytest's workers can share them."""
    count = 20_000 if SOAK else 800
    command = [sys.executable, "-m", "tests.pipeline.fuzzer", str(count), tmp_path, str(seed)]
    done = subprocess.run(command, env=os.environ | checks, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    verdicts = json.loads(done.stdout)
    assert verdicts["stored"] + verdicts["failed"] + verdicts["ignored"] >= count
    assert min(verdicts["stored"], verdicts["failed"]) > count / 10  # or the mutations reach little
