# Fits mgcv (REML, default bases, Laplace for the clusters) to each run: Rscript likelihoods.R family in.csv out.csv
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
curves <- function(d) {
  d$g <- factor(d$g)
  if (args[1] == "censored") d$y <- cbind(d$y, ifelse(d$y > 0, d$y, -Inf))
  family <- switch(args[1], negbin = nb(), ordinal = ocat(R = 5), censored = cnorm(), get(args[1])())
  model <- gam(y ~ z + treated + s(u) + s(u, by = x) + s(g, bs = "re"), family, d, method = "REML")
  at <- data.frame(u = seq(min(d$u), max(d$u), length.out = 101), x = 1, z = 0, treated = 0, g = d$g[1])
  parts <- predict(model, at, type = "terms")
  level <- if (args[1] == "ordinal") 0 else coef(model)[[1]]
  unname(c(parts[, "s(u)"] + level, parts[, "s(u):x"]))
}
found <- lapply(split(read.csv(args[2]), ~run), function(d)
  tryCatch(suppressWarnings(curves(d)), error = function(e) NULL))
write.csv(do.call(rbind, found), args[3])
