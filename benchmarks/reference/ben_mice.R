# For test_ben_tutorial_against_mice in tests/results/test_missing.py. The values are random:
# with 200 imputations, a pooled estimate's Monte Carlo error is its between-imputation SD over 14.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(gsub("~+~", " ", script, fixed = TRUE)), "common.R"))
use("mice")

ben <- published("ben_tutorial")
imputations <- 200
set.seed(1)

by_arm <- lapply(split(ben, ben$Tr), function(arm) {
  mice(arm[setdiff(names(arm), c("id", "Tr"))], m = imputations, method = "pmm", printFlag = FALSE)
})

tables <- lapply(seq_len(imputations), function(i) {
  table <- rbind(cbind(complete(by_arm[["0"]], i), Tr = 0),
                 cbind(complete(by_arm[["1"]], i), Tr = 1))
  table$cost <- rowSums(table[paste0("Cm", 1:4)])
  # The trapezoid rule, over the baseline and four quarterly visits.
  table$qaly <- drop(as.matrix(table[c("E", paste0("Em", 1:4))]) %*% c(1, 2, 2, 2, 1)) / 8
  table
})

pooled <- function(outcome) {
  fits <- lapply(tables, function(table) lm(reformulate(c("Tr", "C", "E"), outcome), table))
  row <- subset(pool(as.mira(fits))$pooled, term == "Tr")
  c(row$estimate, sqrt(row$t), sqrt(row$b))
}

report("cost, se, between-imputation SD", pooled("cost"), 0)
report("effect, se, between-imputation SD", pooled("qaly"), 4)
