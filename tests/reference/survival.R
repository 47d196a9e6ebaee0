# Writes survival.json. Run in this folder: Rscript survival.R
suppressMessages({library(survival); library(coxme)})
read <- function(name) read.csv(file.path("../../datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
men <- read("veteran"); spells <- read("cgd"); eyes <- read("retinopathy")
men$w <- 1 + men$age %% 4 / 2; men$month <- men$time %/% 30
figures <- function(fit, new, times) {
  s <- summary(survfit(fit, new), times = times)
  plain <- if (is.null(fit$naive.var)) fit$var else fit$naive.var
  list(coef = I(unname(coef(fit))), se = I(sqrt(diag(plain))), robust = I(sqrt(diag(fit$var))), llf = fit$loglik[2],
    bic = BIC(fit), concordance = unname(fit$concordance["concordance"]),
    martingale = unname(resid(fit)[1:8]), deviance = unname(resid(fit, "deviance")[1:8]),
    schoenfeld = I(unname(colSums(as.matrix(resid(fit, "schoenfeld"))^2))), survival = s$surv, survival_se = s$std.err)
}
man <- data.frame(karno = 60, age = 50, trt = 2, celltype = "large", prior = 10)
out <- list(versions = sapply(c("survival", "coxme"), function(p) packageDescription(p)$Version, simplify = FALSE))
out$plain <- figures(coxph(Surv(time, status) ~ celltype + karno, men), man, c(20, 200))
out$ties <- figures(coxph(Surv(month, status) ~ karno + offset(age / 50) + strata(trt, prior), men), man, c(0, 3))
out$weights <- figures(coxph(Surv(month, status) ~ karno + age, men, weights = w, robust = TRUE), man, c(0, 3))
out$spells <- figures(coxph(Surv(tstart, tstop, status) ~ treat + age + strata(inherit), spells, cluster = id),
  data.frame(treat = "placebo", age = 10, inherit = "X-linked"), c(100, 300))

line <- coxph(Surv(time, status) ~ trt + karno + tt(karno), men, tt = function(x, t, ...) x * log(t))
out$line <- list(coef = unname(coef(line)), cov = unname(vcov(line)), llf = line$loglik[2])
out$ratio <- 2 * diff(c(logLik(coxph(Surv(time, status) ~ karno, men)), out$plain$llf))

mixed <- function(fit) list(coef = I(unname(fixef(fit))), se = I(sqrt(diag(as.matrix(vcov(fit))))),
  variance = I(unname(unlist(VarCorr(fit)))), llf = unname(fit$loglik[2]))
out$eyes <- mixed(coxme(Surv(futime, status) ~ trt + (1 | id), eyes))
out$nested <- mixed(coxme(Surv(tstart, tstop, status) ~ treat + (1 | center / id), spells))
jsonlite::write_json(out, "survival.json", auto_unbox = TRUE, digits = 10)
