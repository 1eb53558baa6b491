"""The reference pages are generated from the code, and must describe all of it as it is now."""

import inspect
import re
import tomllib
from typing import get_args

import pytest

import jma_ingest
from jma_config.catalog import Catalog, Selection
from jma_config.settings import Settings, load_settings
from jma_config.values import Model
from reference import commands, settings
from reference.markdown import table
from reference.pages import DOCS, GENERATORS, regenerated, with_parts

COMMANDS = commands.commands()


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


def section(name, heading):
    return page(name).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def models_in(annotation):
    if annotation in Model.__subclasses__():
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


@pytest.mark.parametrize("name", GENERATORS)
def test_the_page_is_current(name):
    assert page(name) == regenerated(name), f"docs/{name} is out of date; run `make reference`"


def test_the_pages_do_not_depend_on_the_machine(monkeypatch, tmp_path):
    usual = [regenerated(name) for name in GENERATORS]
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    monkeypatch.setenv("COLUMNS", "30")
    monkeypatch.setenv("JMA_INGEST_THREADS", "7")
    monkeypatch.chdir(tmp_path)
    assert [regenerated(name) for name in GENERATORS] == usual


def test_every_argument_and_flag_has_a_description():
    rows = [(name, row) for name, command in COMMANDS.items() for row in commands.rows_of(command).values()]
    assert [(name, row.usage) for name, row in rows if not row.meaning] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_section_has_just_its_flags(name):
    text = section("commands.md", name).partition("\n```\n")[2]
    if "(#query-options)" in text:
        text += section("commands.md", "Query options")
    first_cells = re.findall(r"(?m)^\| `(.*?)`", text)
    common = text.partition("(#common-options)")[2]
    shown = re.findall(r"(?<![\w-])--?[a-z][a-z-]*", " ".join([*first_cells, common]))
    flags = [flag for parameter in COMMANDS[name].params for flag in parameter.opts if flag.startswith("-")]
    assert sorted(shown) == sorted(flags)


@pytest.mark.parametrize("model", settings.TABLES.values())
def test_every_setting_has_a_description(model):
    assert [key for key, _, meaning in settings.rows_of(model) if not meaning] == []


def test_a_nested_table_without_rows_of_its_own_has_its_keys_named_in_its_description():
    described_elsewhere = {*settings.TABLES.values(), Selection, Catalog}
    nested_keys = [
        (key, inner_key, settings.descriptions_of(model)[key])
        for model in settings.TABLES.values()
        for key, field in model.model_fields.items()
        for inner in set(models_in(field.annotation)) - described_elsewhere
        for inner_key in inner.model_fields
    ]
    assert {"box", "grid", "sent_only"} <= {key for key, _, _ in nested_keys}
    assert [(key, inner_key) for key, inner_key, text in nested_keys if f"`{inner_key}`" not in text] == []


@pytest.mark.parametrize(("heading", "opening"), [("General settings", ""), ("Serve", "[serve]")])
def test_writing_out_the_defaults_changes_nothing(heading, opening):
    defaults = re.findall(r"(?m)^\| `(\w+)` \| `(.*?)` \|", section("settings.md", heading))
    assert len(defaults) >= 5
    text = "\n".join([opening, *(f"{key} = {value}" for key, value in defaults)])
    assert load_settings(tomllib.loads(text)) == load_settings({})


@pytest.mark.parametrize("key", ["earlier_data", "after", "scan_interval", "log_format", "threads"])
def test_the_help_states_the_default_of_the_setting_that_a_flag_overrides(key):
    defaults = {name: default for name, default, _ in settings.rows_of(Settings)}
    assert commands.rows_of(COMMANDS["watch"])[key].default == defaults[f"`{key}`"].replace('"', "")


def test_the_examples_of_settings_are_valid():
    examples = re.findall(r"```toml\n(.*?)```", page("settings.md"), re.DOTALL)
    first, selecting = (load_settings(tomllib.loads(example)) for example in examples)
    assert first.catalog.products["radar_1km_5min"].retain == 90 * 86400
    assert selecting.products()["radar_1km_5min"].select.box.north == 36.5


@pytest.mark.parametrize("name", jma_ingest.__all__)
def test_every_public_name_is_described_and_each_function_has_its_true_signature(name):
    public = getattr(jma_ingest, name)
    if inspect.isfunction(public):
        [shown] = re.findall(r"```python\njma_ingest\.(.*?)\n```", section("python.md", name), re.DOTALL)
        namespace = {}
        exec(f"def {shown}: pass", namespace)
        true = inspect.signature(public).parameters.values()
        bare = [parameter.replace(annotation=parameter.empty) for parameter in true]
        assert list(inspect.signature(namespace[name]).parameters.values()) == bare
    elif issubclass(public, Exception):
        assert f"| `{name}` |" in section("python.md", "Exceptions")
    else:
        assert re.findall(r"(?m)^\| `(\w+)`", section("python.md", name)) == list(public.__annotations__)


def test_a_table_shows_special_characters_as_they_are():
    rows = [("`a|b`", "", "Give --match '*x*', or A_* and <b>. See [it](a.md#b--c).")]
    assert table(("key", "unused", "meaning"), rows).splitlines() == [
        "| key | meaning |",
        "|---|---|",
        r"| `a\|b` | Give `--match` `'*x*'`, or A_\* and \<b>. See [it](a.md#b--c). |",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "needs the line <!-- begin serve"),
        ("<!-- begin serve: written by `make reference` -->", "then the line <!-- end serve -->"),
        ("<!-- begin old: written by `make reference` -->", "old, which nothing generates"),
    ],
)
def test_a_page_whose_comments_do_not_match_its_parts_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        with_parts(text, {"serve": "table"})
