# The posterior of stochastic volatility by stochvol, on the returns in the file that is named.
# Prints the worst parameter's effective size, the wall and processor seconds, and three means.
suppressMessages(library(stochvol))
y <- scan(commandArgs(TRUE)[1], quiet = TRUE)
priors <- specify_priors(
  mu = sv_normal(0, sqrt(10)), phi = sv_beta(20, 1.5), sigma2 = sv_inverse_gamma(2.5, 0.025)
)
set.seed(0)
times <- system.time(
  run <- svsample(y, draws = 30000, burnin = 1000, priorspec = priors, keeptime = "last", quiet = TRUE)
)
draws <- as.matrix(para(run)[, c("phi", "sigma", "mu")])
worth <- min(coda::effectiveSize(draws))
cat("\n", worth, times[3], sum(times[-3]), colMeans(draws) * c(1, 1, 0.5), "\n")
