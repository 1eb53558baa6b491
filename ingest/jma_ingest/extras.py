"""Check for optional dependencies, and tell the user how to get them."""

import shlex
import sys
from importlib.util import find_spec

from jma_config.values import SettingsError

GIS_MODULES = ("exactextract", "pyogrio", "pyproj", "shapely")
SERVE_MODULES = ("fastapi", "uvicorn", "xstatic.pkg.leaflet", "PIL", "mpl_toolkits.basemap_data")


def installed(*modules: str) -> bool:
    """Say whether all of these modules can be found."""
    try:
        return all(find_spec(module) for module in modules)
    except ImportError:
        return False


def install_command(extra: str) -> str:
    """Return the shell command that adds an extra to this installation.

    It names this Python, because the pip of another would look for jma-ingest on PyPI, where it is not.
    """
    return shlex.join([sys.executable, "-m", "pip", "install", f"jma-ingest[{extra}]"])


def require(extra: str, *modules: str) -> None:
    """Raise a SettingsError that names the extra to install, if any of its modules is missing."""
    if not installed(*modules):
        raise SettingsError(f"this needs the {extra} extra; to install it, run: {install_command(extra)}")
