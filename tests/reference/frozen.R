# Writes frozen.json. Run in this folder: Rscript frozen.R
suppressMessages({library(lme4); library(mgcv); library(geepack); library(clubSandwich); library(KernSmooth)})
read <- function(name) read.csv(file.path("../../datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
cd4 <- read("cd4"); contraception <- read("contraception"); melanoma <- read("melanoma")
wagepan <- read("wagepan"); no2 <- read("no2")
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
robust <- function(fit, cluster, kept) {
  v <- if (is.null(cluster)) vcovCR(fit, type = "CR2") else vcovCR(fit, cluster = cluster, type = "CR2")
  each <- coef_test(fit, v, coefs = kept)
  joint <- Wald_test(fit, constrain_zero(kept), v, test = "HTZ")
  list(names = kept, coef = each$beta, se = each$SE, df = each$df_Satt, f = joint$Fstat, f_df = joint$df_denom)
}
mixed <- function(fit) list(coef = as.list(fixef(fit)), se = as.list(sqrt(diag(as.matrix(vcov(fit))))),
  cov_re = as.matrix(Matrix::bdiag(VarCorr(fit))), scale = sigma(fit)^2, llf = as.numeric(logLik(fit)),
  effects = as.matrix(ranef(fit)[[1]])[1:5, , drop = FALSE])
out <- list(versions = sapply(c("lme4", "mgcv", "geepack", "clubSandwich", "KernSmooth"), function(p) packageDescription(p)$Version, simplify = FALSE))

fit <- lmer(cd4 ~ precd4 * visit + smoke + age + (visit | id), cd4, control = tight)
out$lmer <- c(mixed(fit), list(robust = robust(fit, NULL, c("smoke", "age"))))
out$lmer_uncorrelated <- mixed(lmer(cd4 ~ precd4 * visit + smoke + age + (visit || id), cd4, control = tight))
out$lmer_weighted <- mixed(lmer(cd4 ~ precd4 * visit + smoke + age + (1 | id), cd4, weights = 1 + visit, control = tight))
out$lm <- robust(lm(cd4 ~ precd4 * visit + smoke + age, cd4), cd4$id, c("smoke", "age"))
few <- subset(wagepan, nr < 1000)
out$within <- robust(lm(lwage ~ union + married + hours * exper + factor(nr), few), few$nr, c("union", "married"))
fit <- glm(use ~ urban * age + livch, binomial, contraception, control = list(epsilon = 1e-12))
out$glm <- robust(fit, contraception$district, c("livch1", "livch2", "livch3+"))
out$glmer <- mixed(glmer(use ~ urban * age + livch + (1 | district), contraception, binomial))
out$glmer_poisson <- mixed(glmer(deaths ~ uvb + offset(log(expected)) + (1 | region), melanoma, poisson))

contraception <- transform(contraception, district = factor(district), city = as.numeric(urban == "Y"))
fit <- gam(use ~ s(age) + s(age, by = city) + livch + s(district, bs = "re"), binomial, contraception, method = "REML")
at <- data.frame(age = c(-10, -5, 0, 5, 10, 15), city = 0, livch = "0", district = "1")
baseline <- predict(fit, at, exclude = "s(district)", se.fit = TRUE)
out$gam <- list(at = at$age, baseline = as.vector(baseline$fit), se = as.vector(baseline$se.fit),
  livch = unname(coef(fit)[2:4]), variance = 1 / fit$sp[[3]] * fit$smooth[[3]]$S.scale)

# Chen and Jin's basis: a line on each of three bins of width six.
wagepan$bin <- factor(pmin(wagepan$exper %/% 6, 2))
known <- 0.5^abs(outer(1:8, 1:8, "-"))
zcor <- fixed2Zcor(known, wagepan$nr, wagepan$year - 1979)
gee <- function(formula, family) {
  fit <- geeglm(formula, family, wagepan, id = nr, corstr = "fixed", zcor = zcor, control = geese.control(epsilon = 1e-12))
  list(coef = unname(coef(fit)[1:2]), se = unname(sqrt(diag(vcov(fit)))[1:2]))
}
out$gee <- gee(lwage ~ 0 + married + educ + bin + bin:exper, gaussian)
out$gee_binary <- gee(union ~ 0 + married + educ + bin + bin:exper, binomial)
out$dpill <- list(cars = dpill(no2$cars, no2$no2), no2 = dpill(no2$no2, no2$cars))
jsonlite::write_json(out, "frozen.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
