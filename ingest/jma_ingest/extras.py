"""Optional dependencies, and the line that says how to get them."""

from importlib.util import find_spec

from jma_config.values import SettingsError


def installed(*modules: str) -> bool:
    try:
        return all(find_spec(module) for module in modules)
    except ImportError:
        return False


def require(extra: str, *modules: str) -> None:
    if not installed(*modules):
        raise SettingsError(
            f"this needs the {extra} extra: install jma-ingest again, as 'jma-ingest[{extra}]'"
        )
