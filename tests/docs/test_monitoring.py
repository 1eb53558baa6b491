import re
from pathlib import Path

from tests import small
from tests.processes import fetch

CHECKOUT = Path(__file__).parents[2]
PAGE = (CHECKOUT / "docs/monitoring.md").read_text()


def test_every_alert_rule_is_explained_with_its_severity():
    rules = (CHECKOUT / "ingest/jma_ingest/operations/installing/templates/alerts.yml").read_text()
    defined = re.findall(r"alert: (\w+).*?severity: (\w+)", rules, re.DOTALL)
    assert re.findall(r"(?m)^\| `(Jma\w+)` \| (\w+) \|", PAGE) == defined


def test_the_listed_metrics_are_those_that_are_served(watch_here, inbox, small_config):
    daemon = watch_here("--config", small_config, "--listen", "0")
    small.frame(inbox, 0)
    daemon.wait_for("stored in")
    served = re.findall(r"# TYPE jma_ingest_(\w+)", fetch(daemon.url() + "metrics")[1].decode())
    table = PAGE.partition("### Metrics")[2].partition("## Alerts")[0]
    first_column = " ".join(re.findall(r"(?m)^\| (.*?) \|", table))
    listed = set(re.findall(r"`(\w+)`", first_column))
    assert listed == {name for name in served if not name.endswith("_created")}
