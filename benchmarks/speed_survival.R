# Times a Cox model with its summary: Rscript speed_survival.R job data.csv
suppressMessages({library(survival); library(mgcv)})
args <- commandArgs(TRUE)
d <- read.csv(args[2])
jobs <- list(
  constants = function() coxph(Surv(time, event) ~ x + z + u + w + f, d),
  clustered = function() coxph(Surv(time, event) ~ x + z + u + w + f, d, cluster = g),
  stratified = function() coxph(Surv(start, time, event) ~ x + z + u + w + strata(f), d),
  varying = function() {
    cuts <- quantile(d$time[d$event == 1], seq(0, 1, length.out = 41))[-1]
    rows <- survSplit(Surv(time, event) ~ x + z + u + w + f, d, cut = cuts, episode = "piece")
    rows$t <- c(cuts, max(d$time))[rows$piece]
    bam(event ~ s(t) + s(t, by = x) + z + u + w + f + offset(log(time - tstart)), poisson, rows,
        discrete = TRUE)
  })
repeats <- if (args[1] == "varying") 1 else 3
cat(median(replicate(repeats, system.time(summary(jobs[[args[1]]]()))[["elapsed"]])))
