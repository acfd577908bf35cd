"""Finance, by QuantLib: an American put under Heston's model, on two finite-difference grids."""

import numpy as np
import QuantLib as ql

INPUTS = {
    "spot": (80, 130),
    "days": (60, 730),
    "rate": (0, 0.08),
    "variance": (0.02, 0.1),
    "long_run_variance": (0.03, 0.12),
    "reversion": (0.5, 4),
    "volatility_of_variance": (0.3, 0.8),
    "correlation": (-0.9, 0),
}
LEVELS = ((8, 20, 8), (40, 70, 24))  # Steps in time, the price and the variance.
COSTS = (1, 19)
TOP_RUNS = 20
OUTPUT = "price"

STRIKE = 100
TODAY = ql.Date(2, 1, 2024)


def solve(grid, x):
    spot, days, rate, *heston = map(float, x)
    variance, long_run, reversion, volatility, correlation = heston
    ql.Settings.instance().evaluationDate = TODAY
    rates, dividends = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, value, ql.Actual365Fixed()))
        for value in (rate, 0.0)
    )
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    process = ql.HestonProcess(
        rates, dividends, quote, variance, reversion, long_run, volatility, correlation
    )
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, STRIKE),
        ql.AmericanExercise(TODAY, TODAY + int(np.rint(days))),
    )
    put.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), *grid))
    return {"price": put.NPV(), "delta": put.delta(), "gamma": put.gamma()}
