# For test_veteran_against_rms in tests/models/test_censoring.py.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(gsub("~+~", " ", script, fixed = TRUE)), "common.R"))
use("rms")

veteran <- published("veteran")

# At its default tolerance, bj stops before the coefficients have settled.
fit <- bj(survival::Surv(time, status) ~ trt + karno + age, veteran, link = "identity",
          control = list(eps = 1e-12, iter.max = 200))
report("coefficients", coef(fit), c(5, 5, 6, 6))
report("classical standard errors", sqrt(diag(fit$var)), c(5, 5, 6, 6))
