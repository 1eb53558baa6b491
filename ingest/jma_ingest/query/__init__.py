"""A query says what is asked of some stores: which times, which cells and which quantities.

The command line and the Python functions both take this route:

    options.py      `Query` holds the options, and refuses those that conflict.
    planning.py     `plan_query` checks them against the stores, and lists the rows and the outputs.
    tables.py       `Table` answers at places or over areas, in pieces that are each read consistently.
    grids.py        `Grid` does the same on the grid.
    evaluation.py   `Evaluator` works out a piece: its totals, areas, peaks and statistics, in that order.

A *step* is one stored value's interval of time. A *sample* is a value at one time, or the total over one
*window* of time. A *row* is one time of the answer, and has one sample, or else the peak of many.
"""
