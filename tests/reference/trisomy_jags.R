# Prints the posterior rates, in percent, of the binomial analyses of the 11 paired trisomy studies.
# Needs JAGS and rjags. Run from this folder: Rscript trisomy_jags.R
suppressMessages(library(rjags))

# The correlations' Cholesky factor is written in spherical angles, each uniform on (0, pi).
model <- "model {
  for (j in 1:d) {
    mu[j] ~ dnorm(0, 1.0E-6)
    tau[j] ~ dunif(1.0E-4, 5)
    percent[j] <- 100 * ilogit(mu[j])
    rest[j, 1] <- tau[j]
    for (m in 1:(j - 1)) {
      angle[j, m] ~ dunif(0, 3.141592653589793)
      L[j, m] <- rest[j, m] * cos(angle[j, m])
      rest[j, m + 1] <- rest[j, m] * sin(angle[j, m])
    }
    L[j, j] <- rest[j, j]
    for (i in 1:k) {
      z[i, j] ~ dnorm(0, 1)
      positive[i, j] ~ dbin(ilogit(mu[j] + inprod(L[j, 1:j], z[i, 1:j])), total[i, j])
    }
  }
}"

posterior <- function(title, file, columns) {
  studies <- read.csv(file.path("../../data", file))[1:11, ]
  positive <- as.matrix(studies[columns])
  total <- positive + as.matrix(studies[sub("_fp", "_tn", sub("_tp", "_fn", columns))])
  data <- list(positive = positive, total = total, k = nrow(total), d = ncol(total))
  starts <- lapply(1:2, function(seed) list(
    .RNG.name = "base::Mersenne-Twister", .RNG.seed = seed,
    mu = qlogis(colSums(positive) / colSums(total)), tau = rep(0.5, ncol(total))
  ))
  sampler <- jags.model(textConnection(model), data, starts, 2, n.adapt = 2000, quiet = TRUE)
  draws <- coda.samples(sampler, "percent", 100000, thin = 10, progress.bar = "none")
  result <- cbind(summary(draws)$quantiles[, c(3, 1, 5)], effective = effectiveSize(draws))
  rownames(result) <- columns
  cat(title, "\n")
  print(round(result, 1))
}

posterior("Row b", "trisomy.csv", c("humerus_tp", "humerus_fp"))
posterior("Row b", "trisomy.csv", c("femur_tp", "femur_fp"))
posterior("Row f", "trisomy_completed.csv", c("humerus_tp", "femur_tp", "humerus_fp", "femur_fp"))
