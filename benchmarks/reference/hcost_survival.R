# For the restricted mean survival of test_hcost in tests/models/test_censoring.py.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(gsub("~+~", " ", script, fixed = TRUE)), "common.R"))
use("survival")

records <- published("hcost")
patients <- records[!duplicated(records$id), ]

curve <- summary(survfit(Surv(surv, delta) ~ 1, patients), rmean = 1461)$table
report("mean survival to day 1461, se", curve[c("rmean", "se(rmean)")], 7)
