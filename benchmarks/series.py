"""Time series whose long-run distribution is known, so that an answer's true risk is too."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

BLOCK, BLOCKS = 120, 60


def autoregressive(rng: np.random.Generator, coefficient: float, *shape: int) -> np.ndarray:
    """Synthetic stationary AR(1) columns, each standard normal in the long run."""
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - coefficient**2)
    return signal.lfilter([1], [1, -coefficient], shocks, axis=0)


def in_blocks(rng: np.random.Generator, table: np.ndarray) -> np.ndarray:
    """Stretches from random places, wrapping around. The whole table is then the truth."""
    starts = rng.integers(len(table), size=(BLOCKS, 1))
    return table[(starts + np.arange(BLOCK)).ravel() % len(table)]


@cache
def wind_errors(folder: Path) -> np.ndarray:
    """Hourly forecast errors of four wind farms; docs/benchmarks.md says where they are from."""
    return pd.read_csv(folder / "wind" / "forecast_errors.csv.gz", index_col=0).to_numpy()


@cache
def monthly_returns() -> np.ndarray:
    """Real overlapping 21-day price ratios of 20 US stocks, and cash."""
    from skfolio.datasets import load_sp500_dataset

    prices = load_sp500_dataset().to_numpy()
    return np.pad(prices[21:] / prices[:-21], ((0, 0), (0, 1)), constant_values=1.0)
