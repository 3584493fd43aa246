# Called by effects_against_r.py with a model's name and a CSV file. Prints the processor seconds of
# one fit, the mean, its standard error and the variances.
suppressMessages(library(metafor))
arguments <- commandArgs(trailingOnly = TRUE)
studies <- read.csv(arguments[2])
fits <- list(
  exact = function(d) rma.glmm(
    measure = "OR", ai = treated_events, n1i = treated_total, ci = control_events,
    n2i = control_total, data = d, model = "CM.EL"
  ),
  levels = function(d) rma.mv(
    effect_estimate, effect_se^2, random = ~ 1 | study / row, sparse = TRUE,
    data = transform(d, row = seq_along(study))
  )
)
for (package in c("lme4", "BiasedUrn", "numDeriv", "Matrix")) loadNamespace(package)
seconds <- system.time(fit <- suppressWarnings(fits[[arguments[1]]](studies)))
variances <- if (arguments[1] == "exact") fit$tau2 else fit$sigma2
cat(sum(seconds[1:2]), coef(fit), fit$se, variances, "\n")
