"""Describe each setting, from its model and the docstring under its field.

The docstrings are found here, by parsing the source. Pydantic could do that too, but it would do so each time
that a command starts.
"""

import ast
import inspect
import json
from itertools import pairwise

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from jma_config.catalog import Catalog, Parameter, Product
from jma_config.serving import Serving
from jma_config.settings import Select, Settings
from jma_config.sources import Source
from jma_config.values import Model, format_duration, parse_duration
from reference.markdown import split_default, table

TABLES: dict[str, type[Model]] = {
    "general": Settings,
    "select": Select,
    "serve": Serving,
    "sources": Source,
    "products": Product,
    "parameters": Parameter,
}
_INTERNAL = ("catalog", "built_in_reach")  # The program fills these fields in itself.


def descriptions_of(model: type[Model]) -> dict[str, str]:
    """Return the docstring under each field that has one, including the fields that the model inherits."""
    descriptions = {}
    for base in reversed(model.__mro__[: model.__mro__.index(Model)]):
        [definition] = ast.parse(inspect.getsource(base)).body
        assert isinstance(definition, ast.ClassDef)
        for statements in pairwise(definition.body):
            match statements:
                case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(value=ast.Constant(value=str(text))):
                    descriptions[key] = " ".join(text.split())
    return descriptions


def rows_of(model: type[Model]) -> list[tuple[str, str, str]]:
    """Return the key, the default and the meaning of each setting in a model."""
    descriptions = descriptions_of(model)
    rows = []
    for key, field in model.model_fields.items():
        if key not in _INTERNAL:
            meaning, stated_default = split_default(descriptions.get(key, ""))
            rows.append((f"`{key}`", stated_default or _default_of(field), meaning))
    if model is Settings:  # A user writes these two at the top of the file, but the catalog holds them.
        rows += [(f"`{key}`", "", descriptions_of(Catalog)[key]) for key in ("products", "parameters")]
    return rows


def _default_of(field: FieldInfo) -> str:
    """Return a field's default as it is written in TOML, or "" if it is empty.

    A default factory is never called, because its result may depend on the machine.
    """
    if field.is_required():
        return "required"
    default = field.default
    if field.default_factory or isinstance(default, BaseModel) or default in (None, "", (), {}):
        return ""
    if any(getattr(validator, "func", None) is parse_duration for validator in field.metadata):
        default = format_duration(default)
    return f"`{default:_}`" if type(default) is int else f"`{json.dumps(default)}`"


def parts() -> dict[str, str]:
    """Return the generated parts of docs/settings.md."""
    return {name: table(("key", "default", "meaning"), rows_of(model)) for name, model in TABLES.items()}
