# Q, I² and Egger's test of twelve synthetic studies: Rscript heterogeneity.R > heterogeneity.json
library(metafor)
set.seed(3)
se <- round(runif(12, 0.1, 0.6), 2)
estimate <- round(rnorm(12, 0.2 + 0.8 * se, sqrt(0.08 + se^2)), 2)
x <- 1:12
tight <- list(threshold = 1e-10)
fits <- list(
  plain = rma(estimate, sei = se, control = tight),
  regression = rma(estimate, sei = se, mods = ~x, control = tight),
  common = rma(estimate, sei = se, method = "EE")
)
egger <- regtest(estimate, sei = se, model = "lm")
cat(jsonlite::toJSON(c(
  list(estimate = estimate, se = se, egger = unname(c(coef(egger$fit), egger$pval))),
  lapply(fits, function(fit) c(fit$QE, fit$QEp, fit$I2 / 100))
), digits = 9, pretty = TRUE), "\n", sep = "")
