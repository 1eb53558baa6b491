from tests import small
from tests.processes import status_report
from tests.stores import load


def test_only_the_ledger_has_a_disk_beside_a_bucket(bucket, inbox, tmp_path, config):
    settings = config(f'state = "{tmp_path}/state"\n{small.SETTINGS}')
    load(small.frame(inbox, 0), bucket, settings)
    disks = status_report(bucket, "--config", settings, status=1)["disks"]
    assert [(disk["disk"], disk["folder"]) for disk in disks] == [("ledger", f"{tmp_path}/state")]
