import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpytorch_brownian as gb
from tests.support import close, data, noise, replicated


@parametrize_with_checks(
    [gb.KrigingRegressor(num_starts=1), gb.KrigingRegressor("fbf", noise="learn")]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def frame(n=40):
    X, Y = data(n)
    return pd.DataFrame(X.numpy(), columns=["speed", "load"]), pd.Series(Y[:, 0].numpy())


def test_it_is_the_default_model():
    (X, y), test_X = frame(20), frame()[0][20:]
    mean, deviation = gb.KrigingRegressor().fit(X, y).predict(test_X, return_std=True)
    posterior = gb.AutoKrigingGP(X, y).fit().posterior(test_X)
    close(mean, posterior.mean[:, 0], 1e-12)
    close(deviation**2, posterior.variance[:, 0], 1e-12)


def test_pipelines_and_searches():
    pipeline = make_pipeline(StandardScaler(), gb.KrigingRegressor("bipexp"))
    assert cross_val_score(pipeline, *frame(), cv=4).mean() > 0.9
    assert (
        GridSearchCV(gb.KrigingRegressor(), {"kernel": ["fbf", "gibf"]}, cv=3)
        .fit(*frame())
        .best_score_
        > 0.8
    )


def test_columns_in_another_order_are_refused():
    X, y = frame(10)
    with pytest.raises(ValueError, match="feature names"):
        gb.KrigingRegressor("fbf").fit(X, y).predict(X[["load", "speed"]])


@pytest.mark.parametrize("option, times", [(0.01, 1), ("learn", 1), (None, 3)])
def test_noise(option, times):
    X, Y = replicated(*data(120 // times), times=times, deviation=0.0)
    model = gb.KrigingRegressor("bipexp", noise=option).fit(
        X.numpy(), (Y + 0.1 * noise(120, 1)).numpy()[:, 0]
    )
    latent, run = (model.predict(X.numpy(), True, include_noise=flag)[1] for flag in (False, True))
    assert np.mean(run**2 - latent**2) == pytest.approx(0.01, rel=0.4)
