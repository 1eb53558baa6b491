import subprocess

import pytest


@pytest.fixture
def mount(tool):
    """Give a function that mounts a tmpfs on a new folder. It takes memory only for what is written to it."""
    folders = []

    def mount_on(folder, options):
        folder.mkdir()
        command = [tool("mount"), "-t", "tmpfs", "-o", options, "none", folder]
        if subprocess.run(command, capture_output=True).returncode:
            pytest.skip("mounting a small disk takes root")
        folders.append(folder)
        return folder

    yield mount_on
    for folder in folders:
        subprocess.run(["umount", "--lazy", folder], check=True)
