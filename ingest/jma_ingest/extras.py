"""Check for optional dependencies, and tell the user how to get them."""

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


def require(extra: str, *modules: str) -> None:
    """Raise a SettingsError that names the extra to install, if any of its modules is missing."""
    if not installed(*modules):
        raise SettingsError(
            f"this needs the {extra} extra: install jma-ingest again, as 'jma-ingest[{extra}]'"
        )
