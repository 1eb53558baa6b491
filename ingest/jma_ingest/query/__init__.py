"""A query says what is asked of some stores: which times, which cells and which quantities.

The command line and the Python functions both take this route:

    options.py      `Query` holds the options, and refuses those that conflict.
    planning.py     `plan_query` checks them against the stores, and lists the rows and the outputs.
    tables.py       `Table` answers at places or over areas, in pieces that are each read consistently.
    locating.py     `locate` finds those on each store's grid, and sets aside any that are off one.
    grids.py        `Grid` does the same on the grid.
    evaluation.py   `Evaluator` works out a piece: its totals, areas, peaks and statistics, in that order.

These words have one meaning each:

    source     A store that is read, or one run of it. A *reading* is one consistent look at a source.
    quantity   A variable on one level, or the total of rain over some period.
    step       The interval of time that one stored value covers.
    sample     A quantity's value at one time. For a total, that is the sum of the steps in one *window*.
    row        One time of the answer. It has one sample of each quantity, or else the peak of many.
    output     One array of the answer, such as a quantity's mean, or the time of its peak.
    band       Some rows of the grid, which are read together.
"""
