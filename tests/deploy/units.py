"""Ask systemd how it reads a unit."""

import os
import re
import subprocess


def commands_as_systemd_reads_them(unit):
    """Return the words of each command in a unit, from the account that systemd gives of it."""
    environment = os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    dump = subprocess.run(
        ["systemd-analyze", "verify", unit], capture_output=True, env=environment, check=True
    )
    commands = []
    for line in re.findall(rb"Command Line: (.*)", dump.stdout):
        words = re.findall(rb'"((?:\\.|[^"\\])*)"|(\S+)', line)
        commands.append([as_passed_on(quoted or bare) for quoted, bare in words])
    return commands


def as_passed_on(word):
    """Undo the escapes of systemd's account, and expand variables as it does when it runs a command."""

    def unescape(found):
        return bytes([int(found[1], 8)]) if len(found[1]) == 3 else found[1].replace(b"n", b"\n")

    plain = os.fsdecode(re.sub(rb"\\([0-7]{3}|.)", unescape, word))
    return re.sub(r"\$(\$)|\$\{\w+\}", r"\1", plain)
