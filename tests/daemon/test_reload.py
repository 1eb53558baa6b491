"""SIGHUP makes a real daemon read its settings again."""

import fcntl
import os
import pty
import signal
import socket
import subprocess
import termios
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from jma_ingest.backends import open_storage
from jma_ingest.errors import BusyError
from tests import small
from tests.bundles import bundle, frames
from tests.deliveries import COMMAND
from tests.processes import PATIENCE, Daemon, eventually, fetch, free_port, start, wait_for_line
from tests.stores import assert_same, load, open_store, snapshot

TAKEN_UP = "reloaded: the new settings are in force"
BOX = "select.box = { south = 36, north = 39, west = 136, east = 140 }"


@pytest.fixture
def settings(config, inbox, stores):
    """Give a function that writes the settings file, with some lines more, and returns its path."""

    def write(*lines, inboxes=(inbox,), stores=stores):
        head = f"inboxes = {list(map(str, inboxes))}", f'stores = "{stores}"', "settle = 0"
        return config("\n".join([*head, *lines, small.SETTINGS]))

    return write


@pytest.fixture
def serve(settings):
    """Give a function that starts a daemon which has all its settings from the file."""
    with ExitStack() as daemons:

        def start_daemon(*lines, flags=(), **options):
            daemon = Daemon("--config", settings(*lines), *flags, **options)
            daemons.callback(daemon.kill)
            daemon.wait_for("watching")
            return daemon

        yield start_daemon


def wait_until_stored(daemon, path):
    daemon.wait_for(f"{path}: stored in")


def test_new_inboxes_products_and_clearing_are_taken_up(serve, settings, inbox, tmp_path):
    daemon = serve('select.products = ["rain_analysis"]')
    ignored = small.frame(inbox, 0)
    daemon.wait_for("left out by the `select` settings")
    second = tmp_path / "second"
    waiting = small.frame(second, 1)
    settings('after = "delete"', "threads = 1", inboxes=[inbox, second])
    assert daemon.reload() == TAKEN_UP
    for path in (ignored, waiting):
        wait_until_stored(daemon, path)
    eventually(lambda: not ignored.exists() and not waiting.exists(), daemon.log)
    daemon.stop()


def test_a_held_file_is_judged_again(serve, settings, inbox):
    daemon = serve('earlier_data = "hold"')
    wait_until_stored(daemon, small.frame(inbox, 5000))
    early = small.frame(inbox, 0)
    daemon.wait_for(f"{early}: held")
    settings()
    daemon.reload()
    wait_until_stored(daemon, early)


def test_retain_is_applied_at_once(serve, settings, inbox):
    small.frame(inbox, 0)
    small.frame(inbox, 1000)
    daemon = serve()
    daemon.wait_for("stored in", 2)
    file = settings()
    file.write_text(file.read_text().replace("[products.radar_1km]", '[products.radar_1km]\nretain = "1d"'))
    daemon.reload()
    assert daemon.wait_for("radar_1km: pruned")


def test_flags_and_variables_still_win(serve, settings, inbox):
    daemon = serve(flags=["--after", "archive"], environment={"JMA_INGEST_ARCHIVE": str(inbox / "old")})
    settings('after = "delete"', f'archive = "{inbox}/other"')
    assert daemon.reload() == TAKEN_UP
    eventually((inbox / "old" / small.frame(inbox, 0).name).exists, daemon.log)


def test_the_log_changes_its_format_only_with_sound_settings(settings):
    with start("watch", "--config", settings()) as daemon:
        try:
            wait_for_line(daemon, "watching")
            settings('log_format = "json"', "threads = 0")
            daemon.send_signal(signal.SIGHUP)
            wait_for_line(daemon, "ERROR not reloaded")
            settings('log_format = "json"')
            daemon.send_signal(signal.SIGHUP)
            wait_for_line(daemon, '"message": "reloaded')
        finally:
            daemon.terminate()


def test_bad_settings_are_refused_and_the_old_ones_go_on(serve, settings, inbox, tmp_path):
    daemon = serve()
    wait_until_stored(daemon, small.frame(inbox, 0))
    (tmp_path / "file").touch()
    settings("this is not TOML")
    assert "settings.toml: Expected '='" in daemon.reload()
    settings("thread = 2")
    assert "thread: unknown key" in daemon.reload()
    settings(BOX)
    assert "radar_1km was created with another select.box" in daemon.reload()
    settings(inboxes=[tmp_path / "typo"])
    assert "typo: no such folder" in daemon.reload()
    settings('after = "archive"', f'archive = "{tmp_path}/file/archive"')
    assert "archive: cannot create" in daemon.reload()
    settings(stores=tmp_path / "elsewhere")
    assert "a change of `stores` needs a restart" in daemon.reload()
    settings(f'state = "{tmp_path}/elsewhere"')
    assert "a change of `state` needs a restart" in daemon.reload()
    settings().unlink()
    assert "No such file" in daemon.reload()
    assert len(daemon.said("watching")) == 1
    wait_until_stored(daemon, small.frame(inbox, 1))
    daemon.stop()


def test_settings_from_a_pipe_are_not_read_again(inbox, stores):
    script = 'exec "$0" "$@" --config <(echo threads = 1)'
    daemon = Daemon(inbox, "--stores", stores, command=["bash", "-c", script, COMMAND])
    try:
        daemon.wait_for("watching")
        assert "is not a regular file" in daemon.reload()
    finally:
        daemon.kill()


def test_a_problem_that_was_there_before_is_no_obstacle(serve, settings, inbox, stores, tmp_path):
    (tmp_path / "file").touch()
    (stores / "radar_vil.zarr").mkdir(parents=True)
    (stores / "radar_vil.zarr/zarr.json").write_text("damaged")
    quarantine = f'quarantine = "{tmp_path}/file/quarantine"'
    daemon = serve(quarantine)
    settings(quarantine, "products.msm_surface.leads = [0, 60]")
    assert daemon.reload() == TAKEN_UP
    assert daemon.said("60 has no unit")


def test_the_complaints_about_an_inbox_go_with_it(serve, settings, inbox, tmp_path):
    daemon = serve("listen = 0", "scan_interval = 0.1")
    inbox.rename(tmp_path / "moved")
    eventually(lambda: fetch(daemon.url() + "healthz")[0] == 503)
    settings("listen = 0", inboxes=[tmp_path / "moved"])
    daemon.reload()
    assert fetch(daemon.url() + "healthz") == (200, b"ok\n")


def test_listen_can_move_and_end(serve, settings):
    first, second = free_port(), free_port()
    daemon = serve(f"listen = {first}")
    with socket.create_server(("127.0.0.1", 0)) as other:
        settings(f"listen = {other.getsockname()[1]}")
        assert "cannot listen on" in daemon.reload()
    assert fetch(f"http://127.0.0.1:{first}/healthz")[0] == 200
    for address in (f"localhost:{first}", f"127.0.0.1:{second}"):
        settings(f'listen = "{address}"')
        assert daemon.reload() == TAKEN_UP
        assert fetch(f"http://{address}/healthz")[0] == 200
    settings()
    daemon.reload()
    listening = [
        each for each in psutil.Process(daemon.process.pid).net_connections() if each.status == "LISTEN"
    ]
    assert listening == []


def test_a_port_that_another_daemon_has_is_refused(serve, settings, watch, tmp_path):
    ours, theirs = free_port(), free_port()
    watch("--listen", theirs, stores=tmp_path / "other stores")
    daemon = serve(f"listen = {ours}")
    settings(f"listen = {theirs}")
    assert "cannot listen on" in daemon.reload()
    daemon.wait_for("watching", 2)
    assert fetch(f"http://127.0.0.1:{ours}/healthz")[0] == 200


def test_reloads_among_arrivals_lose_nothing_and_keep_the_port_and_the_claim(
    serve, settings, inbox, stores, tmp_path
):
    daemon = serve("listen = 0", 'after = "archive"', f'archive = "{tmp_path}/archive"')
    url = daemon.url()

    def deliver_and_reload():
        for step in range(60):
            small.frame(inbox, step)
            if step % 10 == 5:
                assert daemon.reload() == TAKEN_UP

    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(deliver_and_reload)
        while not work.done():
            assert fetch(url + "healthz")[0] == 200
            with pytest.raises(BusyError), open_storage(str(stores)).claim("watch"):
                pass
        work.result()
    eventually(lambda: not os.listdir(inbox), daemon.log)
    assert b'jma_ingest_deliveries_total{store="radar_1km"} 60.0' in fetch(url + "metrics")[1]
    daemon.stop()
    assert len(os.listdir(tmp_path / "archive")) == 60
    load(tmp_path / "archive", tmp_path / "expected", settings())
    assert_same(snapshot(stores), snapshot(tmp_path / "expected"))


def test_a_long_bundle_goes_on_from_where_it_was(serve, inbox, stores):
    bundle(inbox / "month.zip", frames(range(1500)))
    daemon = serve()
    daemon.wait_for("stored in")
    daemon.reload()
    daemon.wait_for("month.zip: reading", 2)
    daemon.wait_for("month.zip/", 1500)
    daemon.stop()
    assert len(daemon.said("month.zip/")) == 1500
    assert open_store(stores, "radar_1km").present.sum() == 1500


@pytest.fixture
def held_up_reload(serve, settings, inbox, stores):
    """Give a daemon whose reload waits for a forecast, and the function that lets that forecast through."""
    daemon = serve('earlier_data = "hold"')
    with ExitStack() as held:
        held.enter_context(open_storage(str(stores)).lock("locks/epsg_japan_surface"))
        small.ensemble(inbox, 0, [0, 3])
        process = psutil.Process(daemon.process.pid)
        eventually(lambda: any("epsg_japan_surface.lock" in file.path for file in process.open_files()))

        def reload(*lines):
            settings(*lines)
            daemon.process.send_signal(signal.SIGHUP)
            daemon.wait_for("reading the settings again")
            wait_until_stored(daemon, small.frame(inbox, 0))
            return daemon

        yield reload, held.close


def test_radar_goes_on_while_a_reload_waits_for_a_forecast(held_up_reload, inbox):
    reload, release = held_up_reload
    daemon = reload()
    wait_until_stored(daemon, small.frame(inbox, 1))
    assert not daemon.said("reloaded")
    release()
    daemon.wait_for(TAKEN_UP)
    assert len(daemon.said("stored in epsg_japan_surface")) == 1


def test_a_store_that_is_created_during_the_reload_is_checked_too(held_up_reload, inbox):
    reload, release = held_up_reload
    daemon = reload("select.members = [0]")
    release()
    assert "another select.members" in daemon.wait_for("reloaded")["message"]
    wait_until_stored(daemon, small.ensemble(inbox, 12, [0, 3]))


def test_a_second_sighup_during_a_reload_is_not_lost(held_up_reload, settings, tmp_path):
    reload, release = held_up_reload
    daemon = reload()
    waiting = small.frame(tmp_path / "second", 1)
    settings(inboxes=[waiting.parent])
    daemon.process.send_signal(signal.SIGHUP)
    release()
    wait_until_stored(daemon, waiting)


def test_sigterm_during_a_reload_finishes_the_file_in_hand(held_up_reload):
    reload, release = held_up_reload
    daemon = reload()
    daemon.process.terminate()
    release()
    assert daemon.finish() == 0
    assert daemon.said("stored in epsg_japan_surface")


def test_sighups_from_the_start_to_the_end_do_not_kill_it(watch):
    daemon = watch(ready=False)

    def handles_sighup():
        with open(f"/proc/{daemon.process.pid}/status") as status:
            caught = next(line for line in status if line.startswith("SigCgt")).split()[1]
        return int(caught, 16) & 1 << (signal.SIGHUP - 1)

    def signal_until(condition):
        eventually(lambda: daemon.process.send_signal(signal.SIGHUP) or condition(), daemon.log, 0.005)

    eventually(handles_sighup)
    signal_until(lambda: daemon.said(TAKEN_UP))
    daemon.process.terminate()
    signal_until(lambda: daemon.process.poll() is not None)
    assert daemon.finish() == 0, daemon.log()


def test_a_reload_while_the_start_waits_for_the_stores(watch, settings, inbox, stores, tmp_path):
    stores.write_text("a file in the way stops root too")
    daemon = watch("--config", settings(), ready=False)
    daemon.wait_for("cannot write: ")
    settings('after = "delete"')
    assert daemon.reload() == TAKEN_UP
    stores.unlink()
    frame = small.frame(inbox, 0)
    eventually(lambda: not frame.exists(), daemon.log)


def test_systemd_is_told_and_its_watchdog_is_fed_afterwards(serve, settings, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(PATIENCE)

        def hear():
            return next(line for line in iter(lambda: systemd.recv(999), None) if line != b"WATCHDOG=1")

        daemon = serve(environment={"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "2000000"})
        assert hear() == b"READY=1"
        for line, status in (
            ("threads = 0", b"STATUS=not reloaded"),
            ("", b"STATUS=the last reload succeeded"),
        ):
            settings(line)
            daemon.process.send_signal(signal.SIGHUP)
            assert hear().startswith(b"RELOADING=1\nMONOTONIC_USEC=")
            assert hear().startswith(status)
            assert hear() == b"READY=1"
        for _ in range(3):
            assert systemd.recv(999) == b"WATCHDOG=1"
        daemon.process.terminate()
        assert hear() == b"STOPPING=1"


@pytest.mark.integration
def test_many_reloads_leak_nothing(serve, inbox):
    daemon = serve("listen = 0", "threads = 1")
    process = psutil.Process(daemon.process.pid)

    def work(steps):
        for step in steps:
            assert daemon.reload() == TAKEN_UP
            wait_until_stored(daemon, small.frame(inbox, step))

    work(range(10))
    threads, descriptors, memory = process.num_threads(), process.num_fds(), process.memory_info().rss
    work(range(10, 50))
    eventually(lambda: process.num_threads() <= threads)
    eventually(lambda: process.num_fds() <= descriptors)
    assert process.memory_info().rss - memory < 8e6


@pytest.fixture
def in_terminal(settings):
    """Give a function that starts a daemon in a terminal. It returns the process and the terminal's end."""
    with ExitStack() as stack:

        def take_terminal():
            signal.signal(signal.SIGHUP, signal.SIG_DFL)
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)

        def start_daemon(*wrapper):
            ours, its = pty.openpty()
            terminal = stack.enter_context(open(ours, "rb"))
            process = subprocess.Popen(
                [*wrapper, COMMAND, "watch", "--config", settings()],
                stdin=its,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
                preexec_fn=take_terminal,
            )
            os.close(its)
            stack.enter_context(process)
            stack.callback(process.kill)
            wait_for_line(process, "watching")
            return process, terminal

        yield start_daemon


def test_in_a_terminal_it_reloads_and_then_stops_when_that_is_closed(in_terminal):
    process, terminal = in_terminal()
    process.send_signal(signal.SIGHUP)
    wait_for_line(process, TAKEN_UP)
    terminal.close()
    wait_for_line(process, "the terminal was closed")
    assert process.wait(PATIENCE) == 0


def test_under_nohup_it_outlives_the_terminal_and_still_reloads(in_terminal, inbox):
    process, terminal = in_terminal("nohup")
    terminal.close()
    for _ in range(5):
        wait_for_line(process, TAKEN_UP)
        process.send_signal(signal.SIGHUP)
    wait_for_line(process, f"{small.frame(inbox, 0)}: stored in")
