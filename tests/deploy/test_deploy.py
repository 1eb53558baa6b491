import re
import subprocess
from pathlib import Path

from tests import small
from tests.processes import fetch

TEMPLATES = Path(__file__).parents[2] / "ingest/jma_ingest/operations/installing/templates"


def test_the_alert_rules(tool):
    subprocess.run([tool("promtool"), "check", "rules", TEMPLATES / "alerts.yml"], check=True)
    subprocess.run(["promtool", "test", "rules", Path(__file__).with_name("alert_cases.yml")], check=True)


def test_the_rules_use_metrics_that_exist(watch_here, inbox, small_config):
    small.frame(inbox, 0)
    daemon = watch_here("--config", small_config, "--listen", "0")
    daemon.wait_for("stored in")
    served = set(re.findall(r"(?m)^jma_\w+", fetch(daemon.url() + "metrics")[1].decode()))
    assert set(re.findall(r"jma_ingest_\w+", (TEMPLATES / "alerts.yml").read_text())) <= served
