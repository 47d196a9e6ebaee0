# Times one R fit and its summary: Rscript speed.R peer data.csv repeats. Prints seconds and peak MB.
args <- commandArgs(TRUE)
suppressMessages({library(mgcv); library(lme4); library(splines); if (args[1] == "gamm4") library(gamm4)})
d <- read.csv(args[2], colClasses = "numeric")
if ("g" %in% names(d)) d$g <- factor(d$g)
smooth <- y ~ 0 + x3 + s(u, by = x1) + s(u, by = x2)
job <- switch(args[1],
  gamm = function() summary(gamm(smooth, random = list(g = ~ 0 + z1 + z2), data = d, method = "REML")$gam),
  gamm4 = function() summary(gamm4(smooth, random = ~ (0 + z1 + z2 | g), data = d)$gam),
  bam = function() summary(bam(smooth, data = d, discrete = TRUE)),
  InstEval = function() summary(lmer(y ~ service + (1 | s) + (1 | d), d)),
  lmer = function() summary(lmer(y ~ 0 + x3 + (x1 + x2):bs(u, df = 10, intercept = TRUE) + (0 + z1 + z2 | g), d))
)
times <- replicate(as.integer(args[3]), system.time(suppressWarnings(job()))[["elapsed"]])
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(median(times), peak / 1024, "\n")
