# Writes likelihoods.json. Run in this folder: Rscript likelihoods.R
suppressMessages({library(lme4); library(glmmTMB); library(ordinal); library(survival)})
read <- function(name) read.csv(file.path("../../datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
women <- read("contraception"); ticks <- read("ticks"); mroz <- read("mroz"); milk <- read("milk")
carrots <- na.omit(read("carrots")); carrots <- carrots[carrots$Consumer <= sort(unique(carrots$Consumer))[40], ]
carrots$score <- ordered(pmax(carrots$Preference, 3))
tight <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
figures <- function(coef, cov, variances, fit, ...) list(coef = unname(coef), se = unname(sqrt(diag(as.matrix(cov)))),
  variances = I(unname(variances)), llf = as.numeric(logLik(fit)), ...)
lme4 <- function(fit) figures(fixef(fit), vcov(fit), unlist(lapply(VarCorr(fit), diag)), fit,
  effects = ranef(fit)[[1]][1:5, 1], aic = AIC(fit))
tmb <- function(fit, ...) figures(fixef(fit)$cond, vcov(fit)$cond, unlist(lapply(VarCorr(fit)$cond, diag)), fit, ...)
cumulative <- function(fit) {
  cuts <- seq_along(fit$alpha); kept <- length(cuts) + seq_along(fit$beta)
  figures(fit$beta, vcov(fit)[kept, kept], unlist(lapply(VarCorr(fit), diag)), fit,
    family = unname(fit$alpha), family_se = unname(sqrt(diag(vcov(fit)))[cuts]))
}
out <- list(versions = sapply(c("lme4", "glmmTMB", "ordinal", "survival"), function(p) packageDescription(p)$Version, simplify = FALSE))

out$logit <- lme4(glmer(use ~ age + urban + (1 | district), women, binomial, tight, nAGQ = 25))
out$probit <- lme4(glmer(use ~ age + urban + (1 | district), women, binomial("probit"), tight, nAGQ = 25))
out$slopes <- lme4(glmer(use ~ age + urban + (urban | district), women, binomial, tight))
out$nested <- lme4(glmer(TICKS ~ factor(YEAR) + (1 | BROOD) + (1 | LOCATION), ticks, poisson, tight))
fit <- glmmTMB(TICKS ~ factor(YEAR) + (1 | BROOD) + (1 | LOCATION), ticks, nbinom2)
out$negbin <- tmb(fit, family = I(sigma(fit)))
fit <- glmmTMB(protein ~ Time + (1 | Cow), milk, Gamma("log"))
out$gamma <- tmb(fit, scale = sigma(fit)^2)
out$ordinal <- cumulative(clmm(score ~ Sweetness + Bitter + (1 | Consumer), data = carrots, nAGQ = 21))
out$crossed <- cumulative(clmm(score ~ sens1 + (1 | Consumer) + (1 | Product), data = carrots))
fit <- survreg(Surv(hours, inlf, type = "left") ~ educ + kidslt6, mroz, dist = "gaussian", cluster = age)
out$tobit <- figures(coef(fit), fit$naive.var[1:3, 1:3], numeric(), fit, scale = fit$scale^2,
  clustered = sqrt(diag(fit$var))[1:3], clustered_log_sd = sqrt(fit$var[4, 4]))
writeLines(jsonlite::toJSON(out, digits = 9, auto_unbox = TRUE, pretty = TRUE), "likelihoods.json")
