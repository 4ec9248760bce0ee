"""
HPV testing and follow-up
=========================

The application in section 6 of Zhao, Ying and Xu (2026), on data that Røysland et al.
(2025) simulated to mirror Norwegian screening records.

After a negative HPV test, cervical lesions (CIN2+) were detected within four years in
5.7% of women who had had an RNA test, and in 0.9% of those who had had a DNA test. But
the RNA group also came back sooner for further testing, which finds more lesions. Does
that explain the gap?
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import PercentFormatter
from sklearn.linear_model import LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

from skincr import IncrementalEffectEstimator, IncrementalIPWEstimator, make_target
from skincr.datasets import fetch_hpv
from skincr.learners import KaplanMeierHazard

women = fetch_hpv()
women.groupby("technology").agg(
    women=("outcome", "size"), followed_up=("treated", "sum"), cases=("outcome", "sum")
)

# %%
# The RNA group is tested again sooner
# ------------------------------------
_, ax = plt.subplots(figsize=(6.6, 4.2), layout="constrained")
for technology in ("RNA", "DNA"):
    group = women[women["technology"] == technology]
    years, waiting = kaplan_meier_estimator(group["treated"], group["time"])
    ax.step([0, *years], [1, *waiting], where="post", label=f"{technology} test")
ax.set(xlabel="Years", ylabel="Share not yet tested again", ylim=(0, 1.02))
ax.legend(frameon=False)

is_dna = women["technology"] == "DNA"
cox = CoxPHSurvivalAnalysis()
cox.fit(is_dna.to_frame(), Surv.from_dataframe("treated", "time", women))
hazard_ratio = np.exp(cox.coef_[0])
print(f"Hazard ratio of follow-up testing, DNA against RNA: {hazard_ratio:.3f}")

# %%
# Slower follow-up does not close the gap
# ---------------------------------------
# With θ = 0.677, the RNA group is tested again at the DNA group's pace. Detection
# falls, but the whole band stays above the DNA group's 0.9%.
rna = women[~is_dna]
y = make_target(rna["time"], rna["outcome"], treated=rna["treated"], horizon=4)
model = IncrementalEffectEstimator(theta=np.linspace(0.5, 1.1, 25), random_state=0)
model.fit(None, y)

ax = model.plot(label="RNA group")
ax.axhline(women.loc[is_dna, "outcome"].mean(), color="C1", label="DNA group")
ax.set(ylabel="CIN2+ detected in four years", ylim=(0, 0.12))
ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
ax.legend(frameon=False, ncols=2, loc="upper left")

slower = model.evaluate([0.5, 0.677, 1])
slower

# %%
# Matching the groups' uptake
# ---------------------------
# That plugs in a hazard ratio as if it were known, and the curves above are far from
# proportional. Instead, fit both groups together, and give the RNA group the DNA
# group's share tested: by four years, or by each of four times. Uptake is matched, and
# nothing else about the women. The intervals allow for θ being estimated.
y_both = make_target(
    women["time"], women["outcome"], treated=women["treated"], horizon=4
)
both = IncrementalEffectEstimator(theta=1, random_state=0)
both.fit(women[["technology"]], y_both)

times = [0.41, 0.93, 1.99, 4]
both.theta_to_match("technology", "DNA", times=times).loc["RNA"]

# %%
# Early on, the RNA group would be tested less than half as fast, and late much faster.
# Either way, a gap remains.
matched = {
    "By four years": both.match_uptake("technology", "DNA"),
    "By each of four times": both.match_uptake("technology", "DNA", times=times),
}
ax = None
for name, groups in matched.items():
    ax = groups.difference("RNA", "DNA").plot(
        ax, band=False, label=name, xlabel="CIN2+, RNA minus DNA (percentage points)"
    )

# %%
# Three estimators side by side
# -----------------------------
estimators = {
    "IPW": IncrementalIPWEstimator(),
    "AIPW": IncrementalEffectEstimator(LogisticRegression(), KaplanMeierHazard(), cv=1),
    "Cross-fitted AIPW": IncrementalEffectEstimator(),
}
theta = {"Half the pace": 0.5, "The DNA group's pace": 0.677, "As observed": 1}
ax = None
for name, estimator in estimators.items():
    estimator.set_params(theta=theta, random_state=0).fit(None, y)
    ax = estimator.plot(ax, band=False, label=name)
ax.set_xlabel("CIN2+ detected in four years")
ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
