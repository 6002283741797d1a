# For test_pbs_against_clubsandwich in tests/estimation/test_clusters_and_weights.py.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(gsub("~+~", " ", script, fixed = TRUE)), "common.R"))
use("clubSandwich")

pbs <- na.omit(published("pbs_wide")[c("cost", "qaly", "trt", "u0", "site")])
pbs$treated <- as.numeric(pbs$trt == 2)
pbs$net <- 20000 * pbs$qaly - pbs$cost

# With the same terms in both equations, each outcome and net benefit can be fitted alone.
increment <- function(outcome) {
  fit <- lm(reformulate(c("treated", "u0"), outcome), pbs)
  test <- coef_test(fit, vcov = "CR2", cluster = pbs$site, test = "Satterthwaite")
  c(test$beta[2], test$SE[2], test$df_Satt[2])
}

report("patients", nrow(pbs), 0)
report("cost, se, effect, se", c(increment("cost")[1:2], increment("qaly")[1:2]), c(4, 5, 8, 8))
report("net benefit at 20000, se, df", increment("net"), 4)
