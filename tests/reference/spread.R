# Writes spread.json. Run in this folder: Rscript spread.R
suppressMessages({library(nlme); library(glmmTMB); library(ordinal); library(survival); library(MASS)})
read <- function(name) read.csv(file.path("../../datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
milk <- read("milk"); ticks <- read("ticks"); mroz <- read("mroz"); cd4 <- read("cd4")
ticks$high <- (ticks$HEIGHT - 460) / 30; cd4 <- cd4[cd4$cd4 > 0, ][1:500, ]; cd4$share <- cd4$cd4 / 100
carrots <- na.omit(read("carrots")); carrots <- carrots[carrots$Consumer <= sort(unique(carrots$Consumer))[40], ]
carrots$score <- ordered(pmax(carrots$Preference, 3))
errors <- function(cov) I(unname(sqrt(diag(as.matrix(cov)))))
figures <- function(coef, cov, fit, ...) list(coef = I(unname(coef)), se = errors(cov), llf = as.numeric(logLik(fit)), ...)
out <- list(versions = sapply(c("nlme", "glmmTMB", "ordinal", "survival", "MASS"), function(p) packageDescription(p)$Version, simplify = FALSE))

# The variance is sigma^2 exp(2 delta Time). Likelihoods are by maximum likelihood.
trend <- function(fit) {
  ml <- update(fit, method = "ML")
  log_variance <- function(f) unname(c(2 * log(sigma(f)), 2 * coef(f$modelStruct$varStruct)))
  figures(coef(summary(fit))[, 1], vcov(fit), ml, dispersion = log_variance(fit), by_ml = log_variance(ml),
    reml = as.numeric(logLik(fit)))
}
tight <- lmeControl(tolerance = 1e-10, msTol = 1e-12, niterEM = 100)
out$alone <- trend(gls(protein ~ Time, milk, weights = varExp(form = ~Time)))
out$slopes <- trend(lme(protein ~ Time, milk, ~ Time | Cow, weights = varExp(form = ~Time), control = tight))
out$serial <- trend(gls(protein ~ Time, milk, corAR1(form = ~ Time | Cow), varExp(form = ~Time)))
out$both <- trend(lme(protein ~ Time, milk, ~ 1 | Diet / Cow, corAR1(form = ~Time), varExp(form = ~Time), control = tight))

tmb <- function(fit, part = "zi", sign = 1) {
  cov <- vcov(fit, full = TRUE); own <- grep(if (part == "zi") "^zi" else "^d~", rownames(cov))
  figures(fixef(fit)$cond, vcov(fit)$cond, fit, part = I(sign * unname(fixef(fit)[[part]])), part_se = errors(cov[own, own]))
}
means <- function(fit, data) {
  found <- predict(fit, data[c(1, 200, 400), ], type = "response", re.form = NA, se.fit = TRUE)
  list(mean = found$fit, mean_se = found$se.fit)
}
fit <- glmmTMB(TICKS ~ high + (1 | BROOD), ticks, poisson, ziformula = ~high)
out$inflated <- c(tmb(fit), means(fit, ticks))
fit <- glmmTMB(TICKS ~ high + (1 | BROOD) + (1 | LOCATION), ticks, poisson, ziformula = ~high)
out$nested <- c(tmb(fit), means(fit, ticks))
fit <- glmmTMB(TICKS ~ high + (1 | BROOD), ticks, truncated_nbinom2, ziformula = ~high)
out$hurdle <- c(tmb(fit), theta = sigma(fit))
out$theta <- tmb(glmmTMB(TICKS ~ high + (1 | BROOD), ticks, nbinom2, dispformula = ~high), "disp")
# glmmTMB models gamma's shape, which is the reciprocal of its dispersion.
out$gamma <- tmb(glmmTMB(protein ~ Time + (1 | Cow), milk, Gamma("log"), dispformula = ~Time), "disp", -1)
out$beta <- tmb(glmmTMB(share ~ visit + (1 | id), cd4, beta_family("probit"), dispformula = ~visit), "disp")

cumulative <- function(fit, own = length(fit$alpha) + 1) figures(fit$beta, vcov(fit)[own, own], fit, family = unname(fit$alpha))
out$probit <- cumulative(clmm(score ~ Sweetness + (1 | Consumer), data = carrots, nAGQ = 15, link = "probit"))
for (link in c("cloglog", "loglog")) out[[link]] <- cumulative(clm(score ~ Sweetness, data = carrots, link = link))
fit <- glmmTMB(share ~ visit + (1 | id), cd4, beta_family())
out$shares <- figures(fixef(fit)$cond, vcov(fit)$cond, fit, family = I(sigma(fit)))
fit <- glmmTMB(TICKS ~ factor(YEAR), ticks, nbinom2("sqrt"))
out$root <- figures(fixef(fit)$cond, vcov(fit)$cond, fit, family = I(sigma(fit)))
fit <- survreg(Surv(ifelse(hours > 0, pmin(hours, 2000), NA), ifelse(hours < 2000, hours, NA), type = "interval2") ~ educ + kidslt6,
  mroz, dist = "gaussian")
out$limits <- figures(coef(fit), vcov(fit)[1:3, 1:3], fit, scale = fit$scale^2)
writeLines(jsonlite::toJSON(out, digits = 9, auto_unbox = TRUE, pretty = TRUE), "spread.json")
