"""Simple forecasting models, for made-up teams. Each takes past sales by day and series, and the days to forecast."""

from itertools import product

import numpy as np
import pandas as pd


def recent_mean(past, days):
    """The mean of the last eight weeks."""
    return np.tile(past[-56:].mean().to_numpy(), (len(days), 1))


def weekday_mean(past, days):
    """The mean of the same weekday over the last four weeks."""
    return past[-28:].groupby(past.index[-28:].day_of_week).mean().loc[days.day_of_week].to_numpy()


def smoothed(past, days):
    """An exponentially smoothed level, times the last year's weekday profile."""
    profile = past[-364:].groupby(past.index[-364:].day_of_week).mean() / past[-364:].mean()
    return past.ewm(alpha=0.03).mean().iloc[-1].to_numpy() * profile.fillna(1).loc[days.day_of_week].to_numpy()


def last_year(past, days):
    """The same days 52 weeks ago, scaled by the growth of the last quarter."""
    growth = (past[-91:].sum() + 1) / (past[-455:-364].sum() + 1)
    return past.loc[days - pd.Timedelta(days=364)].to_numpy() * growth.to_numpy()


def trend(past, days):
    """A straight line through the last year."""
    slope, level = np.polyfit(np.arange(-363, 1), past[-364:].to_numpy(), 1)
    return np.maximum(level + slope * (days - past.index[-1]).days.to_numpy()[:, None], 0)


def holt_winters(past, days):
    """A level and a weekly season, with each series' best smoothing over the last 400 days."""
    sales = past[-400:].to_numpy(float)
    best, least = np.zeros((len(days), sales.shape[1])), np.full(sales.shape[1], np.inf)
    for level_rate, season_rate in product((0.02, 0.05, 0.1, 0.2, 0.4), (0.01, 0.05)):
        level, squares = sales[:28].mean(axis=0), 0
        season = sales[:28].reshape(4, 7, -1).mean(axis=0) - level
        for day, sold in enumerate(sales):
            error = sold - level - season[day % 7]
            level, squares = level + level_rate * error, squares + error**2
            season[day % 7] += season_rate * error
        forecast = np.maximum(level + season[(len(sales) + np.arange(len(days))) % 7], 0)
        best, least = np.where(squares < least, forecast, best), np.minimum(least, squares)
    return best
