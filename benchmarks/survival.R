# The p-value of cox.zph for x in each run: Rscript survival.R data.csv joined
library(survival)
args <- commandArgs(TRUE)
formula <- Surv(start, time, event) ~ x + z + splines::ns(u, 4)
if (args[2] == "frailty") formula <- update(formula, . ~ . + frailty(g, "gaussian"))
runs <- read.csv(args[1])
for (d in split(runs, runs$run)) cat(cox.zph(coxph(formula, d))$table["x", "p"], "\n")
