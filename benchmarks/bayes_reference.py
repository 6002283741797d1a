"""Regenerate the JAGS values that the tests hold. Needs R with rjags, and CEAREGRESS_DATA."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import published_data

REGRESSION = """
model {
  for (i in 1:length(arm)) {
    mu[i, 1] <- level[arm[i], 1] + slope[1] * age[i]
    mu[i, 2] <- level[arm[i], 2] + slope[2] * utility[i]
    y[i, 1:2] ~ dmnorm(mu[i, 1:2], precision[arm[i], 1:2, 1:2])
  }
  for (k in 1:2) {
    slope[k] ~ dnorm(0, 1e-8)
    for (a in 1:4) { level[a, k] ~ dnorm(0, 1e-8) }
  }
  for (a in 1:4) { precision[a, 1:2, 1:2] ~ dwish(squares, 4) }
  for (a in 2:4) {
    out[a - 1] <- 30000 * (level[a, 2] - level[1, 2]) - 1000 * (level[a, 1] - level[1, 1])
  }
}"""
REGRESSION_DATA = (
    "list(y = cbind(d$Cost / 1000, d$QALYs), arm = as.integer(factor(d$tx)), "
    "age = d$age - mean(d$age), utility = d$utility0 - mean(d$utility0), squares = 4 "
    "* diag(c(9, 0.09)))"
)
META_ANALYSIS = """
model {
  for (k in 1:2) {
    out[k] ~ dnorm(0, 1e-14)
    sd[k] ~ dnorm(0, 1 / scale[k]^2) T(0, )
  }
  rho ~ dunif(-1, 1)
  for (j in 1:length(cc)) {
    v[j, 1] <- cc[j] + sd[1]^2
    v[j, 2] <- ce[j] + rho * sd[1] * sd[2]
    v[j, 3] <- ee[j] + sd[2]^2
    cost[j] ~ dnorm(out[1], 1 / v[j, 1])
    b[j] <- v[j, 2] / v[j, 1]
    qaly[j] ~ dnorm(out[2] + b[j] * (cost[j] - out[1]), 1 / (v[j, 3] - b[j] * v[j, 2]))
  }
}"""


def jags(model: str, data: pd.DataFrame, as_list: str) -> list[list[float]]:
    """The posterior mean, SD and 95% limits of each entry of ``out``."""
    script = (
        f"suppressMessages(library(rjags)); d <- read.csv('data.csv'); "
        "seeds <- lapply(1:4, function(i) list(.RNG.name = 'base::Mersenne-Twister', "
        ".RNG.seed = i)); "
        f"m <- jags.model('model.txt', {as_list}, seeds, n.chains = 4, quiet = TRUE); "
        "update(m, 5000, progress.bar = 'none'); "
        "x <- as.matrix(coda.samples(m, 'out', 100000, progress.bar = 'none')); "
        "cat(apply(x, 2, function(v) c(mean(v), sd(v), quantile(v, c(0.025, 0.975)))))"
    )
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        (Path(folder) / "model.txt").write_text(model)
        output = subprocess.check_output(["Rscript", "-e", script], cwd=folder, text=True)
    return np.reshape([float(f"{float(x):.4g}") for x in output.split()], (-1, 4)).tolist()


def control_sites() -> tuple[pd.DataFrame, np.ndarray]:
    """The control sites' means with their covariances, and the prior's scales, from scratch."""
    data = published_data("pbs_wide").dropna(subset=["cost", "qaly", "u0"])
    outcomes = data[["cost", "qaly"]]
    residuals = outcomes - outcomes.groupby(data.site).transform("mean")
    scale = 0.5 * np.sqrt((residuals**2).sum() / (len(data) - data.site.nunique()))
    residuals, data = residuals[data.trt == 1], data[data.trt == 1]
    pooled = residuals.T @ residuals / (len(data) - data.site.nunique())
    rows = []
    for _, own in residuals.groupby(data.site):
        covariance = ((own.T @ own + 30 * pooled) / (len(own) + 29) / len(own)).to_numpy()
        rows.append((*outcomes.loc[own.index].mean(), *covariance.flat[[0, 1, 3]]))
    return pd.DataFrame(rows, columns=["cost", "qaly", "cc", "ce", "ee"]), scale.to_numpy()


if __name__ == "__main__":
    print("moa2, INB:", jags(REGRESSION, published_data("moa2"), REGRESSION_DATA))
    sites, scale = control_sites()
    print(
        "pbs, control means:",
        jags(META_ANALYSIS, sites, f"c(d, list(scale = c({scale[0]}, {scale[1]})))"),
    )
