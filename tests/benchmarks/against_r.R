# Fits what r_session.py sends, a line of JSON at a time, and answers in the same way.
suppressMessages({library(metafor); library(lme4); library(jsonlite)})

# A model takes a table and, to give only the likelihood there, metalib's estimates `at`.
answer <- function(fit, between, log_likelihood = logLik(fit), limits = NULL) list(
  means = I(unname(if (isS4(fit)) fixef(fit) else coef(fit))),
  se = I(unname(sqrt(diag(as.matrix(vcov(fit)))))),
  between = I(c(between)), log_likelihood = c(log_likelihood), limits = I(as.numeric(limits))
)

univariate <- function(table, options, at) {
  fit <- if (is.null(table$events)) {
    rma(table$estimate, attr(table, "variances"), method = options$method, tau2 = at$between)
  } else {
    rma(measure = "PLO", xi = table$events, ni = table$total, method = options$method, tau2 = at$between)
  }
  limits <- if (options$profile) confint(fit, type = "PL")$random["tau^2", 2:3]
  function() answer(fit, fit$tau2, limits = limits)
}

multivariate <- function(table, options, at) {
  between <- if (length(at)) matrix(at$between, nlevels(table$outcome))
  rho <- if (length(at)) {
    rho <- (between / sqrt(outer(diag(between), diag(between))))[upper.tri(between)]
    pmin(pmax(ifelse(is.finite(rho), rho, 0), -1), 1)
  }
  fit <- rma.mv(estimate, attr(table, "within"), mods = ~ 0 + outcome, random = ~ outcome | study,
                struct = "UN", data = table, tau2 = if (length(at)) diag(between), rho = rho)
  limits <- if (options$profile) confint(fit, rho = 1)$random[1, 2:3]
  function() answer(fit, fit$G, limits = limits)
}

mixed <- function(table, options, at) {
  formula <- if (nlevels(table$outcome) == 1) cbind(events, total - events) ~ 1 + (1 | study)
             else cbind(events, total - events) ~ 0 + outcome + (0 + outcome | study)
  control <- glmerControl(optimizer = if (!length(at)) c("bobyqa", "Nelder_Mead"),
                          tolPwrss = options$mode_tolerance)
  start <- if (length(at)) list(theta = at$factor, fixef = at$means)
  fit <- glmer(formula, table, binomial, control, start, nAGQ = options$nodes)
  limits <- if (options$profile) confint(fit, quiet = TRUE)
  function() {
    # Beyond one node, lme4 measures the log-likelihood from that of the saturated model.
    saturated <- with(table, sum(dbinom(events, total, events / total, log = TRUE)))
    answer(fit, VarCorr(fit)$study, logLik(fit) + (options$nodes > 1) * saturated,
           if (options$profile) c(limits[2, ], limits[1, ]^2))
  }
}

# Shaping the data, and reading the answer out of a fit, are not counted in R's time.
shaped <- function(columns) {
  table <- as.data.frame(columns[names(columns) != "within"])
  table$outcome <- factor(table$outcome)
  structure(table, within = columns$within, variances = if (length(columns$within)) diag(columns$within))
}

serve <- function(request) {
  model <- list(rma = univariate, rma.mv = multivariate, glmer = mixed)[[request$model]]
  quietly <- function(code) tryCatch(suppressMessages(suppressWarnings(code)), error = conditionMessage)
  tables <- lapply(request$tables, shaped)
  fit_all <- function() lapply(tables, function(table) quietly(model(table, request$options, request$at)))
  spent <- system.time(for (again in seq_len(request$repeats)) fits <- fit_all(), gcFirst = FALSE)
  list(
    seconds = sum(spent[c("user.self", "sys.self")]) / request$repeats / length(tables),
    answers = lapply(fits, function(fit) if (is.function(fit)) quietly(fit()) else fit)
  )
}

requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  reply <- serve(fromJSON(line, simplifyDataFrame = FALSE))
  cat(toJSON(reply, auto_unbox = TRUE, digits = NA, na = "null"), "\n")
  flush(stdout())
}
