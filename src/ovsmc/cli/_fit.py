"""`ovsmc fit`."""

from __future__ import annotations

from argparse import Namespace
from contextlib import closing
from typing import TextIO

import ovsmc
from ovsmc.cli._checks import check_command
from ovsmc.cli._input import note_if_rounded, read_file, transform
from ovsmc.cli._outputs import Outputs
from ovsmc.cli._report import as_json
from ovsmc.cli._start import starting_values
from ovsmc.cli._table import labels_of


def run(args: Namespace, stdout: TextIO) -> int:
    check_command(args)
    series, _ = transform(read_file(args), args)
    y = series.to_numpy()
    start = {} if args.model.path else starting_values(args.model.name, y)

    from ovsmc.cli._models import make_model

    model = make_model(args.model, start)
    note_if_rounded(series, model.dtype.name)
    result = ovsmc.fit(model, series, num_particles=args.particles, seed=args.seed)
    if args.json:
        counts = {"observations": len(y), "missing": series.isna().any(axis=1).sum()}
        fields = "params standard_errors log_likelihood log_likelihood_error converged message"
        text = as_json(counts | {name: getattr(result, name) for name in fields.split()})
    else:
        text = result.summary()
    try:  # A closed pipe must not cost the files, nor a full disk the estimate.
        print(text, file=stdout, flush=True)
    finally:
        if args.out:
            with closing(Outputs(args, series)) as outputs:
                outputs.keep(0, labels_of(series.index), y, result.history)
        if args.plot:
            from ovsmc.cli import _figure

            _figure.plot_fit(args, series, result)
    return 0
