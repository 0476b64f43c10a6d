# Stochastic volatility by TMB's Laplace approximation, on the returns in the file that is named.
# Prints the seconds to compile and to fit, each as wall and processor time, and the log-likelihood.
suppressMessages(library(TMB))
y <- scan(commandArgs(TRUE)[1], quiet = TRUE)
setwd(tempdir())
writeLines("
#include <TMB.hpp>
template <class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER_VECTOR(free);
  PARAMETER_VECTOR(x);
  Type alpha = invlogit(free(0)), sigma = exp(free(1)), beta = exp(free(2));
  Type total = dnorm(x(0), Type(0), sigma / sqrt(1 - alpha * alpha), true);
  for (int t = 1; t < y.size(); t++) total += dnorm(x(t), alpha * x(t - 1), sigma, true);
  for (int t = 0; t < y.size(); t++) total += dnorm(y(t), Type(0), beta * exp(x(t) / 2), true);
  return -total;
}", "volatility.cpp")

seconds <- function(times) c(times[3], sum(times[-3]))
building <- system.time(compile("volatility.cpp"))
dyn.load(dynlib("volatility"))
fitting <- system.time({
  start <- list(free = c(qlogis(0.9), log(0.3), 0), x = 0 * y)
  model <- MakeADFun(list(y = y), start, random = "x", DLL = "volatility", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  errors <- sdreport(model, skip.delta.method = TRUE)
})
cat("\n", seconds(building), seconds(fitting), format(-best$objective, digits = 10), "\n")
