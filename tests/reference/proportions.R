# Writes proportions.json: synthetic tables, and what metafor and lme4 make of them.
# Run from this folder: Rscript proportions.R
suppressMessages({library(metafor); library(lme4); library(jsonlite)})
set.seed(1)

binomial_fit <- function(formula, table, nodes) {
  # lme4's default tolerances stop about 1e-3 short of the maximum.
  control <- glmerControl("bobyqa", tolPwrss = 1e-11, optCtrl = list(rhoend = 1e-10))
  fit <- suppressMessages(glmer(formula, table, binomial, nAGQ = nodes, control = control))
  list(coefficients = I(unname(fixef(fit))), se = I(unname(sqrt(diag(as.matrix(vcov(fit)))))),
       tau2 = VarCorr(fit)$study[1])
}

normal_fit <- function(table, method, to, mods) {
  logits <- escalc("PLO", xi = events, ni = total, data = table, add = 0.5, to = to)
  control <- list(threshold = 1e-11, maxiter = 5000, stepadj = 0.5, tol = 1e-11)
  fit <- rma(yi, vi, mods = mods, data = logits, method = method, control = control)
  shrunken <- blup(fit)
  found <- list(method = method, correct = c(all = "all", only0 = "zeros")[[to]],
                coefficients = I(unname(coef(fit))), se = I(fit$se), tau2 = fit$tau2,
                tau2_se = fit$se.tau2, i2 = fit$I2 / 100, log_likelihood = c(logLik(fit)),
                shrunken = shrunken$pred, shrunken_lower = shrunken$pi.lb)
  if (fit$int.only) {
    found$weights <- unname(weights(fit)) / 100
    # metafor's interval uses the normal quantile, so only its standard deviation is comparable.
    found$prediction_sd <- with(predict(fit), (pi.ub - pred) / qnorm(0.975))
  }
  found
}

grid <- expand.grid(studies = c(6, 15, 30), size = c(20, 100, 2000), rate = c(0.05, 0.4, 0.9))
cases <- lapply(seq_len(nrow(grid)), function(row) with(grid[row, ], {
  total <- round(size * runif(studies, 0.5, 1.5))
  dose <- round(runif(studies, -1, 1), 2)
  events <- rbinom(studies, total, plogis(qlogis(rate) + 0.3 * dose + rnorm(studies, 0, 0.7)))
  table <- data.frame(study = seq_len(studies), events, total, dose)
  plain <- cbind(events, total - events) ~ 1 + (1 | study)
  list(name = sprintf("%d studies of %d at %g", studies, size, rate), table = as.list(table),
       binomial = binomial_fit(plain, table, 50), laplace = binomial_fit(plain, table, 1),
       binomial_dose = binomial_fit(update(plain, . ~ . + dose), table, 50),
       normal = list(normal_fit(table, "DL", "only0", ~1), normal_fit(table, "ML", "all", ~1),
                     normal_fit(table, "REML", "only0", ~1)),
       normal_dose = list(normal_fit(table, "DL", "all", ~dose), normal_fit(table, "REML", "all", ~dose)))
}))
versions <- sapply(c("metafor", "lme4"), function(name) format(packageVersion(name)), simplify = FALSE)
write_json(list(synthetic = TRUE, versions = versions, cases = cases), "proportions.json",
           auto_unbox = TRUE, digits = I(8))
