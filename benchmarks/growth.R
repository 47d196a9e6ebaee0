# mgcv's p-value for a zero treatment curve in each run: Rscript growth.R bar in.csv out.csv
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
random <- list(g = if (args[1] == "(1|g)") ~1 else ~u)
found <- lapply(split(read.csv(args[2]), ~run), function(d) {
  d$g <- factor(d$g)
  tryCatch(suppressWarnings({
    fit <- gamm(y ~ s(u) + s(u, by = x), random = random, data = d, method = "REML")
    c(mgcv = summary(fit$gam)$s.pv[2])
  }), error = function(e) NULL)
})
write.csv(do.call(rbind, found), args[3])
