"""Say what is left to do once the files are written. The manual has the same steps."""

import shlex

from jma_ingest.extras import SERVE_MODULES, install_command, installed
from jma_ingest.operations.installing.files import JOB, JOB_UNIT, SERVE_UNIT, SETTINGS, WATCH_UNIT
from jma_ingest.operations.installing.installation import Installation


def next_steps(installation: Installation) -> list[str]:
    """Return the lines to show. Those that are indented are commands for a shell."""
    folder = installation.folder
    check = [*installation.program, "watch", "--config", str(folder / SETTINGS), "--check"]
    units = [str(folder / unit) for unit in (WATCH_UNIT, JOB_UNIT)]
    add_serve = [] if installed(*SERVE_MODULES) else [f"  {install_command('serve')}"]
    return [
        f"Next, edit {folder / SETTINGS}. If you keep its default folders, run these as root:",
        "  useradd --system --home-dir /var/lib/jma-ingest --shell /usr/sbin/nologin jma-ingest",
        "  install -d -o jma-ingest -g jma-ingest /srv/jma/stores /var/lib/jma-ingest",
        "  install -d -o jma-ingest -g jma-ingest -m 2775 /srv/jma/inbox",
        f"  runuser -u jma-ingest -- {shlex.join(check)}",
        f"  install -m 644 {shlex.join(units)} /etc/systemd/system/",
        "  systemctl enable --now jma-ingest",
        "If your folders are not under /srv/jma, first change ReadWritePaths in jma-ingest.service.",
        f"To react to new data, put your own work in {folder / JOB}, and then:",
        "  systemctl enable --now jma-ingest-job",
        "To serve the viewer and the stores, run:",
        *add_serve,
        f"  install -m 644 {shlex.quote(str(folder / SERVE_UNIT))} /etc/systemd/system/",
        "  systemctl enable --now jma-ingest-serve",
        "That server has no accounts. docs/hosting.md puts it behind nginx, for TLS and a login.",
        f"For alerts, add {folder / 'alerts.yml'} to Prometheus's rule_files.",
    ]
