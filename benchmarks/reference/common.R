# Shared by the scripts in this folder, which print the reference values that the tests hold.

skip <- function(...) {
  message("Skipped: ", ...)
  quit(save = "no", status = 0)
}

# Attach a package and print its version, or skip the script if it is not installed.
use <- function(package) {
  if (!requireNamespace(package, quietly = TRUE)) {
    skip("the R package ", package, " is not installed.")
  }
  suppressPackageStartupMessages(library(package, character.only = TRUE))
  cat(sprintf("R %s, %s %s\n", getRversion(), package, packageVersion(package)))
}

# Read a published data set from the folder that CEAREGRESS_DATA names.
published <- function(name) {
  path <- file.path(Sys.getenv("CEAREGRESS_DATA"), paste0(name, ".csv"))
  if (!file.exists(path)) {
    skip("set CEAREGRESS_DATA to the folder that holds ", name, ".csv.")
  }
  read.csv(path)
}

# Print values with as many decimals as the test records.
report <- function(label, values, decimals) {
  cat(label, ": ", paste(sprintf("%.*f", as.integer(decimals), values), collapse = " "), "\n",
      sep = "")
}
