# Writes outcomes.json: synthetic tables of several outcomes, and metafor's fits of them.
# Run from this folder: Rscript outcomes.R
suppressMessages({library(metafor); library(jsonlite); library(MASS)})
set.seed(1)

one_case <- function(outcomes, studies, missing) {
  names <- letters[seq_len(outcomes)]
  table <- data.frame(study = seq_len(studies), dose = round(runif(studies, -1, 1), 2))
  se <- matrix(round(runif(studies * outcomes, 0.15, 0.5), 2), studies)
  rho <- round(runif(studies, -0.2, 0.7), 2)
  within <- lapply(table$study, function(i) outer(se[i, ], se[i, ]) * (rho[i] + diag(1 - rho[i], outcomes)))
  between <- 0.15 + diag(0.2, outcomes)
  y <- round(t(sapply(within, function(s) mvrnorm(1, seq_len(outcomes) / 4, s + between))), 3)
  y[, -1][runif(studies * (outcomes - 1)) < missing] <- NA
  for (a in seq_len(outcomes)) {
    table[[paste0(names[a], "_estimate")]] <- y[, a]
    table[[paste0(names[a], "_se")]] <- ifelse(is.na(y[, a]), NA, se[, a])
    for (b in seq_len(a - 1)) table[[paste("corr", names[b], names[a], sep = "_")]] <- rho
  }
  long <- data.frame(y = c(t(y)), outcome = factor(rep(names, studies)),
                     study = rep(table$study, each = outcomes), dose = rep(table$dose, each = outcomes))
  fit <- function(options, mods, ...) {
    found <- suppressWarnings(rma.mv(y, bldiag(within), mods = mods, data = long, ...,
                                     control = list(optimizer = "optim", reltol = 1e-15)))
    list(options = options, coefficients = unname(coef(found)), se = found$se,
         between = unname(if (is.null(found$G)) diag(0, outcomes) else found$G),
         log_likelihood = c(logLik(found)))
  }
  effects <- ~ outcome | study
  list(name = sprintf("%d outcomes, %d studies, %g missing", outcomes, studies, missing), table = as.list(table),
       fits = list(
         fit(list(method = "REML"), ~ 0 + outcome, random = effects, struct = "UN"),
         fit(list(method = "ML"), ~ 0 + outcome, random = effects, struct = "UN", method = "ML"),
         fit(list(covariance = "diagonal"), ~ 0 + outcome, random = effects, struct = "DIAG"),
         fit(list(covariance = "compound"), ~ 0 + outcome, random = effects, struct = "CS"),
         fit(list(method = "common"), ~ 0 + outcome, method = "ML"),
         fit(list(formula = "dose"), ~ 0 + outcome + outcome:dose, random = effects, struct = "UN")))
}

cases <- Map(one_case, c(2, 2, 3, 3, 4, 4), c(12, 20, 25, 30, 30, 40), c(0, 0.4, 0, 0.3, 0, 0.25))
write_json(list(synthetic = TRUE, versions = list(metafor = format(packageVersion("metafor"))), cases = cases),
           "outcomes.json", auto_unbox = TRUE, digits = I(8), na = "null")
