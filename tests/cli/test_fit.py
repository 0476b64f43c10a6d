from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers.fits import fit_at

import ovsmc


def test_fit_finds_the_maximum_for_the_nile_in_another_unit_and_at_another_level(
    command, figures, monkeypatch
):
    (1e9 + ovsmc.data.nile() / 100).to_csv("nile.csv")
    results, fit = [], ovsmc.fit
    monkeypatch.setattr(ovsmc, "fit", lambda *a, **k: results.append(fit(*a, **k)) or results[0])
    result = command("fit nile.csv --model local-level --json --out out.csv --plot fit.png").json
    assert (result["observations"], result["missing"], result["converged"]) == (100, 0, True)
    # Within a quarter of a standard error of the Kalman filter's maximum.
    assert result["params"]["Su"] == pytest.approx(0.383, abs=0.04)
    assert result["params"]["Sv"] == pytest.approx(1.229, abs=0.03)
    assert result["standard_errors"]["Sv"] == pytest.approx(0.128, rel=0.3)
    assert result["standard_errors"]["A"] is None

    table = pd.read_csv("out.csv", index_col="year")
    assert table["mean"][1970] - 1e9 == pytest.approx(7.98, abs=0.15)
    names = ["observation", "filtered state", "Su", "Sv", "log-likelihood"]
    assert [panel.get_ylabel() for panel in figures[0].axes] == names

    monkeypatch.setattr(ovsmc, "fit", lambda *a, **k: results[0])
    assert command("fit nile.csv --model local-level").out == f"{results[0].summary()}\n"


@pytest.mark.slow
def test_fit_adds_a_dated_forecast_and_draws_the_residuals(command, figures, monkeypatch):
    table = pd.concat([ovsmc.data.euro_returns(name) for name in ("USD", "JPY")], axis=1)
    (table[-300:] * [1, 100]).to_csv("rates.csv")
    monkeypatch.setattr(ovsmc, "fit", lambda model, y, **_: fit_at(model, y))
    line = "fit rates.csv --model sv-t --column USD --column JPY --forecast 4"
    result = command(f"{line} --json --plot fit.png --diagnostics checks.png").json
    assert (result["aic"], result["bic"]) == pytest.approx((18 + 2 * 8, 18 + 8 * np.log(300)))
    assert 0.9 < result["intervals"]["alpha[1]"][1] < 1
    forecast = result["forecast"]
    assert forecast["index"] == ["2025-01-01", "2025-01-02", "2025-01-03", "2025-01-06"]
    assert forecast["1%[JPY]"][0] < -100 < -2 < forecast["1%[USD]"][0] < -0.5
    assert figures[0].axes[2].lines[0].get_xdata()[0] == np.datetime64("2025-01-01")
    assert figures[1].axes[3].get_ylabel() == "autocorrelation of squares"
    assert Path("checks.png").read_bytes().startswith(b"\x89PNG")

    report = command(line).out
    assert "AIC 34.00" in report
    names, first, *_ = map(str.split, report.split("Forecast of JPY")[1].splitlines()[1:])
    assert first[0] == "2025-01-01"
    assert float(first[names.index("1%")]) == pytest.approx(forecast["1%[JPY]"][0], abs=0.5)


@pytest.mark.slow
def test_the_demo_sets_the_streaming_estimate_beside_the_fitted_one(command, figures, monkeypatch):
    # The exact maximum stands in for the fit.
    best = SimpleNamespace(
        params={"alpha": 0.99265, "sigma": 0.07864, "beta": 0.52796},
        standard_errors={"alpha": 0.0021, "sigma": 0.0088, "beta": 0.034},
        log_likelihood=-5366.096,
    )
    monkeypatch.setattr(ovsmc, "fit", lambda *a, **k: best)
    out = command("demo").out
    rows = {cells[0]: cells[1:] for cells in map(str.split, out.splitlines()) if cells}
    assert rows["sigma"][2:] == ["0.0786", "0.0088"]
    for name, error in best.standard_errors.items():
        assert float(rows[name][0]) == pytest.approx(best.params[name], abs=3 * error)

    returns, volatility, _, sigma, _, _ = figures[0].axes
    assert returns.lines[0].get_ydata().min() == ovsmc.data.euro_returns().min()
    days, levels = volatility.lines[0].get_data()
    assert np.datetime64("2008-10") < days[levels.argmax()] < np.datetime64("2009-04")
    assert [f"{line.get_ydata()[-1]:.4f}" for line in sigma.lines] == rows["sigma"][::2]
    assert Path("ovsmc-demo/demo.png").read_bytes().startswith(b"\x89PNG")
