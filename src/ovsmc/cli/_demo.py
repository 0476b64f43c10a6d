"""`ovsmc demo`: stochastic volatility on EUR/USD, learned as a stream and then fitted."""

from __future__ import annotations

from argparse import Namespace
from typing import TextIO

import ovsmc
from ovsmc._core._errors import UsageError
from ovsmc.cli._checks import check_writable
from ovsmc.cli._console import say
from ovsmc.cli._report import as_table


def run(args: Namespace, stdout: TextIO) -> int:
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"Cannot make the directory {args.out}: {error.strerror}.") from None
    check_writable(path := args.out / "demo.png")

    y = ovsmc.data.euro_returns("USD")
    title = f"EUR/USD, {y.index[0]:%Y} to {y.index[-1]:%Y}: stochastic volatility"
    say(f"Streaming {len(y):,} daily returns through OVSMC, once each. It compiles first.")
    streamed = ovsmc.models.StochasticVolatility()
    history = ovsmc.OVSMC(streamed, num_particles=1000, seed=0).run(y)
    say("Fitting the same model by maximum likelihood, which passes over the series many times.")
    fitted = ovsmc.fit(ovsmc.models.StochasticVolatility(), y, seed=0)

    from ovsmc.results._drawing import reports

    data = reports.Data.of(y.to_frame("EUR/USD"), "log return, %")
    figure = reports.learning_figure(
        f"{title}, learned by OVSMC", data, history._track(), True, fitted.params
    )
    reports.save(figure, path)

    columns = streamed.params(), fitted.params, fitted.standard_errors
    rows = [
        ["", "streaming", "fitted", "std. error"],
        *([name, *(f"{column[name]:.4f}" for column in columns)] for name in columns[0]),
        ["log-likelihood", f"{history.log_likelihood:.1f}", f"{fitted.log_likelihood:.1f}", ""],
    ]
    print(
        f"{title} (rates: European Central Bank)\n\n{as_table(rows)}\n\n"
        "OVSMC is biased on real data, which no model describes exactly: more passes would not\n"
        "close this gap. To stream without that bias use 'ovsmc learn --method rml', and for an\n"
        f"estimate to publish use 'ovsmc fit'.\n\nFigure: {path}",
        file=stdout,
    )
    return 0
