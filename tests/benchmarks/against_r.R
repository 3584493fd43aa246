# Fits the data sets that against_r.py wrote, and records the estimates and the time taken.
suppressMessages({library(metafor); library(lme4); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)

models <- list(
  glmer = function(table) {
    fit <- glmer(cbind(events, total - events) ~ 1 + (1 | study), table, binomial, nAGQ = 20)
    fixef(fit)
  }
)

fit <- function(table) {
  quiet <- function(code) suppressMessages(suppressWarnings(code))
  tryCatch(quiet(models[[arguments[1]]](table))[[1]], error = function(e) NA)
}
rows <- read.csv(arguments[2])
tables <- split(rows, rows$set)
invisible(fit(tables[[1]]))
seconds <- system.time(estimates <- sapply(tables, fit))[["elapsed"]]
cat(toJSON(list(seconds = seconds, estimates = unname(estimates)), auto_unbox = TRUE, digits = NA, na = "null"))
