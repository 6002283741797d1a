# For test_lindner_against_systemfit in tests/models/test_reference_values.py.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(gsub("~+~", " ", script, fixed = TRUE)), "common.R"))
use("systemfit")

lindner <- published("lindner")
equations <- list(
  cost = cardbill ~ abcix + stent + diabetic + acutemi + ves1proc,
  effect = lifepres ~ abcix + female + diabetic + ejecfrac
)
arm <- c("cost_abcix", "effect_abcix")

# "noDfCor" divides the residuals' cross-products by N, as Liu and Zhao do.
fgls <- systemfit(equations, "SUR", data = lindner, methodResidCov = "noDfCor")
b <- coef(fgls)[arm]
v <- vcov(fgls)[arm, arm]
report("fgls: cost, se, effect, se, covariance",
       c(b[1], sqrt(v[1, 1]), b[2], sqrt(v[2, 2]), v[1, 2]), c(6, 6, 8, 8, 6))

mle <- systemfit(equations, "SUR", data = lindner, methodResidCov = "noDfCor",
                 maxiter = 500, tol = 1e-12)
report("mle: cost, effect, log-likelihood", c(coef(mle)[arm], logLik(mle)), c(6, 8, 5))
