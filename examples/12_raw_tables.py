"""
From raw tables to a plot
=========================

A simulated kidney clinic keeps three tables: people, lab results and diagnoses. People
come in when they are worse, and mostly start the drug at a visit with a low eGFR. How
many would die within two years if they started sooner?
"""

# %%
# The lab table has a row per result, and some are from before enrolment.
import pandas as pd

from skincr import History, IncrementalEffectEstimator, make_event_target
from skincr.datasets import make_records, true_effect

people, labs, diagnoses = make_records(4000, random_state=0)
labs.head()

# %%
# Each test becomes a covariate, and each diagnosis a flag. The tables need only each
# person's date of enrolment, from which time counts.
enrolled = people[["id", "enrolled"]]
keys = {"id": "id", "time": "date", "baseline": "enrolled"}
history = History.combine(
    History(labs.merge(enrolled), **keys, name="test", value="result"),
    History(diagnoses.merge(enrolled), **keys, name="diagnosis"),
)
history

# %%
# The summary shows how each covariate was read.
y = make_event_target(
    people["started"],
    people["last_seen"],
    people["died"],
    baseline=people["enrolled"],
    horizon=pd.Timedelta(days=730),
    ids=people["id"],
)
model = IncrementalEffectEstimator(random_state=0)
model.fit(people[["age", "sex"]], y, history=history).summary()

# %%
# As the data are simulated, the true change in risk is known. A band misses it in about
# one sample in twenty; the :doc:`benchmarks <../benchmarks>` have the rates.
ax = model.effect_curve_.contrast().plot(label="Estimate")
theta = [0.5, 0.7, 1.4, 2]
truth = true_effect(theta, design="clinic") - true_effect(1, design="clinic")
ax.plot(theta, truth, "kx", label="Truth")
_ = ax.legend(frameon=False)
