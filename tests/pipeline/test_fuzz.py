import json
import os
import subprocess
import sys

import pytest

from tests.processes import SOAK


@pytest.mark.soak
@pytest.mark.parametrize("checks", [{"NUMBA_BOUNDSCHECK": "1"}, {}], ids=["bounds checked", "as shipped"])
def test_mutations_give_success_or_one_of_our_errors(tmp_path, checks):
    count = 100_000 if SOAK else 400
    command = [sys.executable, "-m", "tests.pipeline.fuzzer", str(count), tmp_path]
    done = subprocess.run(command, env=os.environ | checks, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    verdicts = json.loads(done.stdout)
    assert verdicts["stored"] + verdicts["failed"] + verdicts["ignored"] >= count
    assert min(verdicts["stored"], verdicts["failed"]) > count / 10  # or the mutations reach little
