"""Tune this process for our own work, without passing the tuning on to the user's programs."""

import gc
import os

_VARIABLES = {
    "OPENBLAS_NUM_THREADS": "1",  # We do no linear algebra, so OpenBLAS's threads would only spin.
    "PYDANTIC_DISABLE_PLUGINS": "__all__",  # To find plug-ins, pydantic would read every installed package.
}
_added_variables: set[str] = set()


def tune_process() -> None:
    """Tune the garbage collector and some libraries. This must be called before NumPy is imported."""
    # Imports and a file's index make many objects that live long, so collect less often.
    gc.set_threshold(200_000, 20, 20)
    for name, value in _VARIABLES.items():
        if name not in os.environ:
            os.environ[name] = value
            _added_variables.add(name)


def users_environment() -> dict[str, str]:
    """Return the environment without the variables that the tuning has added."""
    return {name: value for name, value in os.environ.items() if name not in _added_variables}
