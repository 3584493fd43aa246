# Fits the data sets that against_r.py wrote, and records the estimates and the time taken.
suppressMessages({library(metafor); library(lme4); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)

# Each gives its first mean, and its log-likelihood where that is comparable with ours.
models <- list(
  glmer = function(table) {
    fit <- glmer(cbind(events, total - events) ~ 1 + (1 | study), table, binomial, nAGQ = 20)
    c(fixef(fit)[[1]], NA)
  },
  `glmer, Laplace` = function(table) {
    table$outcome <- factor(table$outcome)
    fit <- glmer(cbind(events, total - events) ~ 0 + outcome + (0 + outcome | study), table, binomial)
    c(fixef(fit)[[1]], NA)
  },
  rma.mv = function(table) {
    table$outcome <- factor(table$outcome)
    within <- bldiag(lapply(split(table, table$study), function(s) rbind(s$first, s$second)))
    fit <- rma.mv(estimate, within, mods = ~ 0 + outcome, random = ~ outcome | study,
                  struct = "UN", data = table)
    c(coef(fit)[[1]], logLik(fit))
  }
)

fit <- function(table) {
  quiet <- function(code) suppressMessages(suppressWarnings(code))
  tryCatch(quiet(models[[arguments[1]]](table)), error = function(e) c(NA, NA))
}
rows <- read.csv(arguments[2])
tables <- split(rows, rows$set)
invisible(fit(tables[[1]]))
seconds <- system.time(estimates <- sapply(tables, fit))[["elapsed"]]
cat(toJSON(list(seconds = seconds, estimates = unname(estimates)), auto_unbox = TRUE, digits = NA, na = "null"))
