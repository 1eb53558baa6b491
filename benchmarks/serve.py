"""Measure `serve` on national radar: its answers beside its peers', its first screen, and fifty viewers."""

from benchmarks import national
from benchmarks.serving import answers, first_screen, under_load


def run():
    store = national.weeks(1)
    answers.run(store)
    print()
    first_screen.run(store)
    print()
    under_load.run(store)
