# For test_hcost and test_netbenreg in tests/models/test_censoring.py.
#
# ccostr and NetBenReg differ from cearegress in their standard errors and in how they break ties,
# so this script uses neither. It fits weighted least squares period by period, and takes each
# patient's influence as the derivative of the estimate in that patient's case weight.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(gsub("~+~", " ", script, fixed = TRUE)), "common.R"))
use("stats")

# A function from case weights to censoring weights, shaped (patients, periods).
weigher <- function(time, dead, stratum, cuts) {
  complete <- outer(time, cuts, ">=") | dead == 1
  strata <- lapply(split(seq_along(time), stratum), function(rows) {
    rows <- rows[order(time[rows], -dead[rows])]  # at ties, deaths leave first
    before <- findInterval(outer(time[rows], cuts, pmin), time[rows], left.open = TRUE)
    list(rows = rows, before = before)
  })
  function(cases) {
    weights <- complete * cases
    for (own in strata) {
      at_risk <- rev(cumsum(rev(cases[own$rows])))
      escape <- c(1, cumprod(1 - cases[own$rows] * (1 - dead[own$rows]) / at_risk))
      weights[own$rows, ] <- weights[own$rows, ] / escape[own$before + 1]
    }
    weights
  }
}

# One coefficient of the total of `values`, shaped (patients, periods), and the influences on it.
ipcw <- function(values, design, term, weigh) {
  n <- nrow(design)
  weights <- weigh(rep(1, n))
  estimate <- 0
  scores <- values
  for (k in seq_len(ncol(values))) {
    pulls <- design %*% solve(crossprod(design, design * weights[, k]))
    b <- crossprod(pulls, weights[, k] * values[, k])
    estimate <- estimate + b[term]
    scores[, k] <- pulls[, term] * (values[, k] - design %*% b)
  }
  # A complex step gives the derivative without the rounding error of a difference.
  influence <- sapply(seq_len(n), function(i) {
    sum(Im(weigh(1 + 1e-20i * (seq_len(n) == i))) * scores) / 1e-20
  })
  list(estimate = estimate, se = sqrt(sum(influence^2)), influence = influence)
}

records <- published("hcost")
patients <- records[!duplicated(records$id), ]

# A record's cost accrues evenly over its days, the first and last included.
accrued <- function(day) {
  share <- pmin(pmax((day - records$start + 1) / (records$stop - records$start + 1), 0), 1)
  rowsum(records$cost * share, records$id, reorder = FALSE)
}

mean_cost <- function(cuts) {
  totals <- sapply(cuts, accrued)
  values <- totals - cbind(0, totals)[, seq_along(cuts), drop = FALSE]
  one <- rep(1, nrow(patients))
  fit <- ipcw(values, cbind(one), 1, weigher(patients$surv, patients$delta, one, cuts))
  c(fit$estimate, fit$se)
}

for (horizon in c(1000, 1461, 2000)) {
  # A cut at every censoring time gives Zhao and Tian's estimator.
  lost <- sort(unique(patients$surv[patients$delta == 0 & patients$surv < horizon]))
  report(paste("hcost to day", horizon, "simple, se, Zhao-Tian, se"),
         c(mean_cost(horizon), mean_cost(c(lost, horizon))), 2)
}

trial <- published("netbenreg_censored")
design <- model.matrix(~ Trt + Age65 + LBBB + Female, trial)

for (curves in c("pooled", "by arm")) {
  for (estimator in c("simple", "partitioned")) {
    simple <- estimator == "simple"
    stratum <- trial$Trt * (curves == "by arm")
    weigh <- weigher(trial$survival, trial$dead, stratum, if (simple) 10 else 1:10)
    increment <- function(outcome) {
      yearly <- as.matrix(trial[paste0(outcome, ".", 1:10)])
      ipcw(if (simple) cbind(rowSums(yearly)) else yearly, design, 2, weigh)
    }
    cost <- increment("cost")
    effect <- increment("QALY")
    covariance <- sum(cost$influence * effect$influence)
    report(sprintf("netbenreg, %s, %s: cost, se, effect, se, covariance", curves, estimator),
           c(cost$estimate, cost$se, effect$estimate, effect$se, covariance), 6)
  }
}
