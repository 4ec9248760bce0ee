"""Write figures as the cells of a table, with their Monte Carlo errors."""

import numpy as np

from .study import monte_carlo_error, rmse_ratio


def number(value: float, digits: int = 2) -> str:
    text = f"{round(float(value), digits) + 0.0:,.{digits}f}"
    return text.replace("-", "−")


def each(values, digits: int = 2) -> str:
    return ", ".join(number(value, digits) for value in np.ravel(values))


def span(values, digits: int = 2) -> str:
    ends = (number(end(values), digits) for end in (np.min, np.max))
    return " to ".join(dict.fromkeys(ends))


def with_error(value: float, error: float, digits: int = 2) -> str:
    return f"{number(value, digits)} ± {number(error, digits)}"


def mean(values: np.ndarray, digits: int = 2) -> str:
    """Average over the samples, each of which may have several values."""
    by_sample = np.reshape(values, (len(values), -1)).mean(axis=1)
    return with_error(by_sample.mean(), monte_carlo_error(by_sample), digits)


def largest_ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Give the worst ratio of RMSEs, from errors on the same samples."""
    ratio, error = rmse_ratio(ours, theirs)
    return with_error(ratio.max(), error[ratio.argmax()])


def percent(happened: np.ndarray) -> str:
    return mean(100.0 * happened, 1)


def percents(happened: np.ndarray) -> str:
    """Give one for each of a sample's events."""
    return each(100 * happened.mean(axis=0), 1)


def percent_span(happened: np.ndarray) -> str:
    return span(100 * happened.mean(axis=0), 1)
