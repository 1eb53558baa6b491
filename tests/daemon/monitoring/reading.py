"""Read a daemon's metrics and its page, as Prometheus and a person would."""

import html
import os
import re
import subprocess

from prometheus_client.parser import text_string_to_metric_families

from tests.processes import fetch


def metrics_of(daemon):
    """Return the value of each sample, under its name followed by the values of its labels."""
    families = text_string_to_metric_families(fetch(daemon.url() + "metrics")[1].decode())
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def verdict_of(daemon):
    """Return the text of the verdict at the top of the page."""
    markup = re.search(r'<p id="verdict".*?</p>', fetch(daemon.url())[1].decode())[0]
    return html.unescape(re.sub(r"<.*?>", "", markup))


def in_chromium(chromium, url, folder):
    """Return a page as the browser has parsed it, and save a screenshot as `page.png` in a folder."""
    quiet = "background-networking", "component-update", "sync", "quic", "gpu"
    flags = ["--headless", "--no-first-run", "--no-proxy-server", f"--user-data-dir={folder}/profile"]
    flags += [f"--disable-{feature}" for feature in quiet]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    flags += ["--window-size=1400,900", f"--screenshot={folder}/page.png", "--dump-dom"]
    return subprocess.run([chromium, *flags, url], capture_output=True, text=True, timeout=120).stdout
