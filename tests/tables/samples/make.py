"""Write the samples in this folder with the real tools: `python make.py prophet darts ...`.

The history is simulated. Each tool needs its own install, and none is needed to run the tests.
`make.R` writes fable's samples from the same history.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def history():
    """Sixty days of a ~ N(400, 30²), b ~ N(600, 40²) and their total."""
    a, b = np.random.default_rng(0).normal([400, 600], [30, 40], (60, 2)).round().T
    days = pd.date_range("2025-01-01", periods=60, name="ds")
    wide = pd.DataFrame({"total": a + b, "a": a, "b": b}, days)
    return wide.reset_index().melt("ds", var_name="unique_id", value_name="y")


def save(frame, name, index=False):
    frame.to_csv(HERE / f"{name}.csv", index=index, float_format="%.7g")


def prophet():
    from prophet import Prophet
    from prophet.diagnostics import cross_validation

    predicted, backtests = [], []
    for name, rows in history().groupby("unique_id"):
        model = Prophet().fit(rows)
        future = model.make_future_dataframe(2, include_history=False)
        predicted.append(model.predict(future).assign(series=name))
        backtest = cross_validation(model, "2 days", "2 days", "54 days", disable_tqdm=True)
        backtests.append(backtest.assign(series=name))
    save(pd.concat(predicted), "prophet_predict")
    save(pd.concat(backtests), "prophet_cross_validation")


def neuralforecast():
    from neuralforecast import NeuralForecast
    from neuralforecast.losses.pytorch import DistributionLoss
    from neuralforecast.models import MLP

    def run(name, loss, scaler, own_scaler="identity"):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        model = MLP(2, 7, loss=loss, hidden_size=8, max_steps=30, scaler_type=own_scaler, **quiet)
        forecaster = NeuralForecast([model], "D", local_scaler_type=scaler)
        forecaster.fit(history())
        save(forecaster.predict(), f"neuralforecast_{name}")

    for name in ("Normal", "StudentT", "Poisson", "NegativeBinomial"):
        for suffix, scalers in (("", (None, "standard")), ("_scaled", ("minmax",))):
            loss = DistributionLoss(name, level=[80, 90], return_params=True)
            run(name.lower() + suffix, loss, *scalers)


def autogluon():
    from tempfile import mkdtemp

    from autogluon.timeseries import TimeSeriesDataFrame, TimeSeriesPredictor

    data = TimeSeriesDataFrame(history(), id_column="unique_id", timestamp_column="ds")
    predictor = TimeSeriesPredictor("y", prediction_length=2, path=mkdtemp())
    predictor.fit(data, hyperparameters={"Average": {}}, enable_ensemble=False)
    save(predictor.predict(data), "autogluon", index=True)


def darts():
    from darts import TimeSeries
    from darts.models import LinearRegressionModel

    series = TimeSeries.from_dataframe(history().pivot(index="ds", columns="unique_id", values="y"))
    levels = [0.05, 0.5, 0.95]
    model = LinearRegressionModel(1, output_chunk_length=2, likelihood="quantile", quantiles=levels)
    model.fit(series)
    draws = model.predict(2, num_samples=20, random_state=0)
    save(draws.to_dataframe(), "darts_samples", index=True)
    save(draws.quantile(levels).to_dataframe(), "darts_quantiles", index=True)


def sktime():
    from sktime.forecasting.naive import NaiveForecaster
    from sktime.transformations.hierarchical.aggregate import Aggregator

    rows = history().query("unique_id != 'total'").assign(shop="x")
    panel = Aggregator().fit_transform(rows.set_index(["shop", "unique_id", "ds"]))
    model = NaiveForecaster("mean").fit(panel, fh=[1, 2])
    save(model.predict_quantiles(alpha=[0.05, 0.5, 0.95]), "sktime_quantiles", index=True)


def chronos():
    from chronos import BaseChronosPipeline

    pipeline = BaseChronosPipeline.from_pretrained("amazon/chronos-bolt-tiny")
    rows = history().set_axis(["timestamp", "item_id", "target"], axis=1)
    save(pipeline.predict_df(rows, prediction_length=2), "chronos")


if __name__ == "__main__":
    for tool in sys.argv[1:]:
        globals()[tool]()
