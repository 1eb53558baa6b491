"""The fixtures that all tests share, and the rule that sorts tests into the two tiers."""

import functools
import logging
import os
import pickle
import shutil
import tomllib

import pytest
from hypothesis import settings

from tests import small
from tests.deliveries import SAMPLES
from tests.processes import FIRST_RELEASE, SECOND_RELEASE, Daemon, ThreadDaemon, free_port, release_in, run

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith(("JMA_INGEST_", "AWS_", "NOTIFY_SOCKET"))]:
    del os.environ[name]

# No test may read the developer's AWS profiles, or ask this machine's metadata service for credentials.
os.environ |= {
    "AWS_CONFIG_FILE": "/nonexistent",
    "AWS_SHARED_CREDENTIALS_FILE": "/nonexistent",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_METADATA_ENDPOINT": f"http://127.0.0.1:{free_port()}",  # obstore's name for it
}

# Typer sets this variable while it parses a command, and deletes it again unless it was set before. Two
# threads that start a command at once would both delete it.
os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"

INTEGRATION_FIXTURES = {"tool", "first_release_environment", "second_release_environment", "bucket"}
"""A test that uses one of these fixtures, even through another, needs an outside program."""


@pytest.hookimpl(tryfirst=True)  # The marks must be there before `-m` selects by them.
def pytest_collection_modifyitems(items):
    for item in items:
        if INTEGRATION_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.integration)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"a skip is a failure in CI: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def _parse_each_toml_text_once():
    """Spare the thousands of commands in this process from each parsing the built-in products again."""
    parse = tomllib.loads
    pickled = functools.cache(lambda text, **options: pickle.dumps(parse(text, **options)))
    with pytest.MonkeyPatch.context() as patch:
        # Each caller gets a copy of its own, which it may change.
        patch.setattr(tomllib, "loads", lambda text, **options: pickle.loads(pickled(text, **options)))
        yield


@pytest.fixture
def samples():
    if not SAMPLES.is_dir():
        pytest.skip("no real sample files; set JMA_SAMPLES to their folder")
    return SAMPLES


@pytest.fixture(scope="session")
def first_release_environment(tmp_path_factory):
    environment = release_in(tmp_path_factory.mktemp("first_release"), FIRST_RELEASE)
    return environment or pytest.skip("the history does not reach back to the first release")


@pytest.fixture
def first_release(first_release_environment):
    """Give a function that runs a command of the first release, taken from the repository's history."""
    return lambda *arguments, **options: run(*arguments, environment=first_release_environment, **options)


@pytest.fixture(scope="session")
def second_release_environment(tmp_path_factory):
    environment = release_in(tmp_path_factory.mktemp("second_release"), SECOND_RELEASE)
    return environment or pytest.skip("the history does not reach back to the second release")


@pytest.fixture(scope="session")
def second_release(second_release_environment):
    """Give a function that runs a command of release 0.2, taken from the repository's history."""
    return lambda *arguments, **options: run(*arguments, environment=second_release_environment, **options)


@pytest.fixture(autouse=True)
def _logging_as_a_library():
    """Give the log back after each test, since a command that runs in this process takes it for itself."""
    yield
    logger = logging.getLogger("jma_ingest")
    logger.handlers, logger.propagate = [], True
    for name in ("jma_ingest", "jma_ingest.commit", "jma_ingest.stores.mending", "jma_ingest.stores.writing"):
        logging.getLogger(name).setLevel(logging.NOTSET)


@pytest.fixture
def tool():
    """Give a function that finds an outside program, and skips the test if it is not installed."""
    return lambda name: shutil.which(name) or pytest.skip(f"{name} is not installed")


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


@pytest.fixture
def stores(tmp_path):
    return tmp_path / "stores"


@pytest.fixture
def config(tmp_path):
    """Give a function that writes the settings file and returns its path."""

    def write(text):
        (tmp_path / "settings.toml").write_text(text)
        return tmp_path / "settings.toml"

    return write


@pytest.fixture
def watch(inbox, stores):
    """Give a function that starts a daemon as a process. Those that outlive the test are killed."""
    daemons = []

    def start(*flags, ready=True, **options):
        daemon = Daemon(inbox, "--stores", options.pop("stores", stores), *flags, **options)
        daemons.append(daemon)
        if ready:
            daemon.wait_for("watching")
        return daemon

    yield start
    for daemon in daemons:
        daemon.kill()


@pytest.fixture
def watch_here(inbox, stores):
    """Give a function that starts a daemon within this process. It is stopped when the test ends."""
    daemons = []

    def start(*flags, environment=None):
        daemons.append(ThreadDaemon(inbox, "--stores", stores, *flags, environment=environment))
        return daemons[-1]

    yield start
    for daemon in daemons:
        daemon.stop()


@pytest.fixture
def small_config(config):
    return config(small.SETTINGS)
