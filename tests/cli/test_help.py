import os
import re
import shlex
import subprocess
from importlib.metadata import version

import pytest
import typer

from jma_ingest.cli import app
from tests.deliveries import COMMAND
from tests.processes import call

COMMANDS = typer.main.get_command(app).commands


def test_the_version():
    assert call("--version") == f"jma-ingest {version('jma-ingest')} (writes format version 2)\n"


def test_each_summary_is_one_whole_line():
    lines = call("--help").partition("Commands:\n")[2].splitlines()
    assert [line.split()[0] for line in lines] == list(COMMANDS)
    assert all(re.search(r"[^.]\.$", line) for line in lines)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_an_example_that_parses(name, tmp_path, monkeypatch):
    text, _, example = call(name, "--help").rpartition("Example:\n")
    assert not re.search(r"[<{]", text)
    program, command, *arguments = shlex.split(example)
    assert program == "jma-ingest"
    assert command == name
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inbox").mkdir()
    (tmp_path / "inbox/Z__C_RJTD_20220808000000_RDR_JMAGPV__grib2.tar").touch()
    assert COMMANDS[name].make_context(name, arguments).args == []


@pytest.mark.integration
@pytest.mark.parametrize(("typed", "offered"), [("ver", "verify"), ("load --wor", "--workers")])
def test_completion_in_bash(typed, offered, tmp_path):
    """Typer finds the shell by its parent process, so bash must not exec the last command."""
    script = f"""{COMMAND} --install-completion >/dev/null; source ~/.bashrc
        COMP_WORDS=(jma-ingest {typed}); COMP_CWORD={len(typed.split())}
        _jma_ingest_completion {COMMAND}; echo "${{COMPREPLY[@]}}" """
    done = subprocess.run(
        ["bash", "-c", script], capture_output=True, text=True, env=os.environ | {"HOME": tmp_path}
    )
    assert done.stdout == f"{offered}\n", done.stderr
