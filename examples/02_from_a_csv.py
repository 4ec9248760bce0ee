"""
From a CSV file to a band
=========================

:download:`register.csv <../../examples/register.csv>` is a simulated waiting list of
800 people, with dates, yes/no flags, regions and blanks. How many would die within two
years if surgery came sooner?
"""

# %%
# For this file, ``pd.read_csv`` would do. Files from spreadsheets and other countries
# need more care, which this function takes.
import csv
import io
import re
from pathlib import Path

import pandas as pd

from skincr import IncrementalEffectEstimator, make_event_target


def read_register(path, column="listed"):
    content = Path(path).read_bytes()
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        lines = content.decode("utf-16" if is_wide else "utf-8-sig").splitlines()
    except UnicodeDecodeError:
        lines = content.decode("cp1252").splitlines()
    headers = [k for k, line in enumerate(lines) if column in line.lower()]
    if not headers:
        raise ValueError(f"{path} has no header row with the column {column!r}.")
    separator = csv.Sniffer().sniff(lines[headers[0]], ",;\t|").delimiter
    text = io.StringIO("\n".join(lines[headers[0] :]))  # without any title above it
    decimal = "," if separator != "," and re.search(r"\d,\d", text.getvalue()) else "."
    df = pd.read_csv(text, sep=separator, decimal=decimal, skipinitialspace=True)
    return df.rename(columns=lambda name: name.strip().lower()).dropna(how="all")


df = read_register("register.csv")
df.head()

# %%
# Death ends the wait for surgery, and some people are not followed for two years. So
# the outcome is an event, and the target takes the dates as they are. A blank date of
# surgery means that none was seen.
y = make_event_target(
    df["operated"],
    df["last_seen"],
    df["died"],
    baseline=df["listed"],
    horizon=pd.Timedelta(days=730),
)
X = df[["age", "sex", "smoker", "region", "bmi"]]
model = IncrementalEffectEstimator(theta=[0.5, 0.75, 1, 1.5, 2], random_state=0)
model.fit(X, y).summary()

# %%
# The same, as risk ratios against no intervention.
_ = model.effect_curve_.contrast(scale="ratio").plot()
