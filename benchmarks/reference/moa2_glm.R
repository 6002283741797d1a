# For test_moa2_against_r in tests/models/test_glm.py.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(gsub("~+~", " ", script, fixed = TRUE)), "common.R"))
use("stats")

moa2 <- published("moa2")
arms <- c("Ex", "ExB", "MT", "MT + ExB")
moa2$tx <- factor(moa2$tx, arms)

# Predict everybody under each arm, average, and subtract the control's mean.
increments <- function(outcome, family) {
  fit <- glm(reformulate(c("tx", "age", "sex"), outcome), family, moa2,
             control = glm.control(epsilon = 1e-15, maxit = 200))
  means <- sapply(arms, function(arm) {
    mean(predict(fit, transform(moa2, tx = arm), type = "response"))
  })
  means[-1] - means[1]
}

report("cost: ExB, MT, MT + ExB", increments("Cost", Gamma("log")), 3)
report("effect: ExB, MT, MT + ExB", increments("QALYs", gaussian()), 7)
