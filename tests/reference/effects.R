# Two arms, rates, correlations, published intervals and three levels, on synthetic studies:
# Rscript effects.R > effects.json
suppressMessages({library(metafor); library(clubSandwich); library(BiasedUrn)})
set.seed(26)
tight <- list(threshold = 1e-11)
pooled <- function(fit) unname(c(coef(fit)[1], fit$se[1]))
with_limits <- function(fit) unname(cbind(coef(fit), fit$se, fit$ci.lb, fit$ci.ub))

k <- 12
arms <- data.frame(treated_total = sample(30:200, k), control_total = sample(30:200, k), x = 1:k)
base <- rnorm(k, -3.2, 0.8)
arms$treated_events <- rbinom(k, arms$treated_total, plogis(base + rnorm(k, -0.6, 1)))
arms$control_events <- rbinom(k, arms$control_total, plogis(base))
arms[k, c("treated_events", "control_events")] <- 0
of_arms <- function(f, ...) suppressWarnings(with(arms, f(
  ai = treated_events, n1i = treated_total, ci = control_events, n2i = control_total, ...
)))
of_times <- function(f, ...) suppressWarnings(with(arms, f(
  x1i = treated_events, t1i = treated_total, x2i = control_events, t2i = control_total, ...
)))
glmm <- function(fit) c(pooled(fit), fit$tau2)
two_arms <- list(
  exact = glmm(of_arms(rma.glmm, measure = "OR", model = "CM.EL")),
  exact_common = pooled(of_arms(rma.glmm, measure = "OR", model = "CM.EL", method = "EE")),
  exact_rates = glmm(of_times(rma.glmm, measure = "IRR", model = "CM.EL", nAGQ = 25)),
  poisson = glmm(rma.glmm(
    measure = "IRLN", xi = treated_events, ti = treated_total, data = arms, nAGQ = 25
  )),
  normal_rate = glmm(rma(
    measure = "IRLN", xi = treated_events, ti = treated_total, data = arms, control = tight
  )),
  peto = with(of_arms(rma.peto), c(b, se, QE)),
  mantel_haenszel = c(
    sapply(c("OR", "RR", "RD"), \(m) pooled(of_arms(rma.mh, measure = m)), simplify = FALSE),
    list(IRR = pooled(of_times(rma.mh, measure = "IRR")))
  ),
  mantel_haenszel_q = of_arms(rma.mh, measure = "OR")$QE,
  mantel_haenszel_weights = unname(weights(of_arms(rma.mh, measure = "OR", drop00 = FALSE))),
  normal = sapply(c("OR", "RR", "RD"), simplify = FALSE, \(m) {
    glmm(of_arms(rma, measure = m, control = tight))
  }),
  normal_tenth = glmm(of_arms(rma, measure = "OR", add = 0.1, control = tight))
)

single <- data.frame(n = sample(20:300, 9), x = round(rnorm(9), 1), group = rep(letters[1:3], 3))
single$r <- round(tanh(rnorm(9, 0.3 + 0.1 * single$x, sqrt(0.03 + 1 / single$n))), 2)
z <- escalc("ZCOR", ri = r, ni = n, data = single)
plain <- rma(yi, vi, data = z, control = tight)
regression <- rma(yi, vi, mods = ~ x + group, data = z, test = "knha", control = tight)
exactly <- list(tol = 1e-10)
intervals <- list(
  correlation = with(predict(plain, transf = transf.ztor), c(pred, ci.lb, ci.ub)),
  hartung_knapp = with_limits(rma(yi, vi, data = z, test = "knha", control = tight)),
  modified = with_limits(rma(yi, vi * 30, data = z, test = "adhoc", control = tight)),
  regression = with_limits(regression),
  regression_test = c(regression$QM, regression$QMp),
  r2 = rma(yi, vi, mods = ~x, data = z, control = tight)$R2 / 100,
  q_profile = unname(confint(plain, control = exactly)$random[c(1, 3), ]),
  residual_q_profile = unname(confint(regression, control = exactly)$random[1, ]),
  profile = unname(confint(plain, type = "PL", control = exactly)$random[1, ]),
  robust = with(conf_int(plain, "CR2", cluster = 1:9), c(beta, SE, CI_L, CI_U))
)

rows <- data.frame(study = rep(1:10, c(1, 6, 2, 3, 1, 4, 8, 2, 5, 3)))
n <- nrow(rows)
rows <- transform(rows, se = round(runif(n, 0.1, 0.4), 2), type = sample(c("a", "b", "c"), n, TRUE))
rows$estimate <- round(rnorm(10, 0.3, 0.4)[rows$study] + rnorm(n, 0, sqrt(0.06 + rows$se^2)), 2)
rows$row <- 1:n
three_levels <- function(correlation, mods = ~1, method = "REML") {
  V <- with(rows, outer(se, se) * outer(study, study, "==") * (correlation + diag(1 - correlation, n)))
  fit <- rma.mv(estimate, V, mods = mods, random = ~ 1 | study / row, data = rows, method = method)
  robust <- conf_int(fit, "CR2")
  result <- list(
    model = with_limits(fit), variances = fit$sigma2, log_likelihood = as.numeric(logLik(fit)),
    robust = with(robust, cbind(beta, SE, CI_L, CI_U)), df = robust$df
  )
  if (fit$p > 1) {
    test <- Wald_test(fit, constrain_zero(2:3), vcov = "CR2")
    return(c(result, list(test = c(fit$QM, fit$QMp, test$Fstat, test$df_denom, test$p_val))))
  }
  limits <- confint(fit, control = list(tol = 1e-8))
  effects <- ranef(fit)
  c(result, list(
    profile = rbind(limits[[1]]$random[1, ], limits[[2]]$random[1, ]),
    weights = unname(weights(fit, type = "rowsum")) / 100,
    shrunken = coef(fit) + effects[[1]]$intrcpt[rows$study] + effects[[2]]$intrcpt
  ))
}
levels <- list(
  independent = three_levels(0), correlated = three_levels(0.6), ml = three_levels(0, method = "ML"),
  regression = three_levels(0.6, ~type)
)

cat(jsonlite::toJSON(list(
  arms = as.list(arms), two_arms = two_arms, single = as.list(single), intervals = intervals,
  rows = as.list(rows[1:4]), levels = levels
), digits = 9), "\n", sep = "")
