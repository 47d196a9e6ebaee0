# Times glmmTMB with its summary: Rscript speed_spread.R family part term data.csv
suppressMessages({library(glmmTMB); library(splines)})
args <- commandArgs(TRUE)
d <- read.csv(args[4])
own <- as.formula(paste("~", args[3], "+ z"))
hurdle <- args[2] == "hurdle"
family <- switch(args[1], gaussian = gaussian(), gamma = Gamma("log"), beta = beta_family(),
                 poisson = if (hurdle) truncated_poisson() else poisson(),
                 negbin = if (hurdle) truncated_nbinom2() else nbinom2())
zeros <- args[2] != "dispersion"
cat(system.time(summary(glmmTMB(as.formula(paste("y ~", args[3], "+ x + (1|g)")), d, family,
  ziformula = if (zeros) own else ~0, dispformula = if (zeros) ~1 else own)))[["elapsed"]])
