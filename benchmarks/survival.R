# The p-value of cox.zph for x in each run: Rscript survival.R data.csv
library(survival)
for (d in split(all <- read.csv(commandArgs(TRUE)[1]), all$run)) {
  fit <- coxph(Surv(start, time, event) ~ x + z + splines::ns(u, 4), d)
  cat(cox.zph(fit)$table["x", "p"], "\n")
}
