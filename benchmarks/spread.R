# Fits gaulss or ziplss (REML, default bases) to each run: Rscript spread.R part in.csv out.csv
# Gives the mean's curve, and then the log variance or the log odds of a zero.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
curves <- function(d) {
  family <- if (args[1] == "dispersion") gaulss() else ziplss()
  model <- gam(list(y ~ s(u) + x, ~ s(u) + z), family, d, method = "REML")
  at <- data.frame(u = seq(min(d$u), max(d$u), length.out = 101), x = 0, z = 0)
  eta <- predict(model, at)
  own <- if (args[1] == "dispersion") 2 * log(0.01 + exp(eta[, 2])) else qlogis(exp(-exp(eta[, 2])))
  unname(c(eta[, 1], own))
}
found <- lapply(split(read.csv(args[2]), ~run), function(d)
  tryCatch(suppressWarnings(curves(d)), error = function(e) NULL))
write.csv(do.call(rbind, found), args[3])
