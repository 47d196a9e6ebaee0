# Writes levels.json: R's figures for models with several factors, on the data in levels.csv.
# Run from this folder. Needs lme4, lmerTest, nlme, clubSandwich, AER, survey and jsonlite.
suppressMessages({library(lmerTest); library(nlme); library(clubSandwich); library(AER); library(survey)})
set.seed(1)
d <- expand.grid(t = 1:5, b = 1:3, a = 1:14)
d <- d[runif(nrow(d)) < 0.85, ]
n <- nrow(d)
d$ab <- 3 * d$a + d$b
d$c <- sample(11, n, TRUE)
d$w <- rnorm(14)[d$a]
d$z1 <- rnorm(n); d$z2 <- rnorm(n); d$wt <- runif(n, 0.4, 3)
e <- as.numeric(arima.sim(list(ar = 0.5), n))
d$x <- d$z1 + 0.5 * d$z2 + 0.4 * e + rnorm(n)
d$y <- 1 + d$w + rnorm(14)[d$a] + (1 + 0.5 * rnorm(14)[d$a]) * d$x + rnorm(45)[d$ab] +
  0.8 * rnorm(11)[d$c] + e
d$back <- d$x + rnorm(45)[d$ab] + as.numeric(arima.sim(list(ar = -0.6), n))
d$k <- rpois(n, exp(1 + 0.2 * d$x + 0.4 * rnorm(14)[d$a]))
d$when <- d$t + runif(n, -0.4, 0.4)
d <- round(d, 3)
write.csv(d, "levels.csv", row.names = FALSE)

mixed <- function(formula, weights = 1) {
  d$precision <- weights
  fit <- lmer(formula, d, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)),
              weights = precision)
  table <- coef(summary(fit))
  parts <- as.data.frame(VarCorr(fit))
  list(coef = table[, 1], se = table[, 2], df = table[, 3], effects = ranef(fit)$a[, 1],
       variances = sort(parts$vcov[is.na(parts$var2)]))
}
serial <- function(formula, random, correlation) {
  fit <- lme(formula, d, random, correlation, control = lmeControl(tolerance = 1e-10))
  list(coef = fixef(fit), se = sqrt(diag(vcov(fit))), scale = sigma(fit)^2,
       rho = coef(fit$modelStruct$corStruct, unconstrained = FALSE))
}
robust <- function(fit, cluster, kept, ...) {
  table <- coef_test(fit, "CR2", cluster = cluster, ...)[kept, ]
  list(coef = table$beta, se = table$SE, df = table$df_Satt)
}
sampled <- function(formula, ...) {
  fit <- svyglm(formula, svydesign(~a, weights = ~wt, data = d), ...)
  list(coef = coef(fit), se = SE(fit), p = coef(summary(fit))[, 4])
}
iv <- ivreg(y ~ x + w | z1 + z2 + w, data = d)
panel <- y ~ x + z1 + factor(ab) + factor(t)
jsonlite::write_json(list(
  nested = mixed(y ~ x + w + (x | a) + (1 | a:b)),
  crossed = mixed(y ~ x + w + (x | a) + (1 | c)),
  both = mixed(y ~ x + w + (1 | a / b) + (1 | c), weights = d$wt),
  nested_cr2 = robust(lme4::lmer(y ~ x + w + (1 | a / b), d), d$a, 1:3),
  ar1 = serial(y ~ x + w, ~ 1 | a / b, corAR1(form = ~ t | a / b)),
  negative = serial(back ~ x, ~ 1 | ab, corAR1(form = ~ t | ab)),
  continuous = serial(y ~ x + w, ~ 1 | ab, corCAR1(form = ~ when | ab)),
  panel = robust(lm(panel, d), d$a, 2:3),
  weighted_panel = robust(lm(panel, d, weights = wt), d$a, 2:3, inverse_var = TRUE),
  survey = sampled(y ~ x + w),
  survey_counts = sampled(k ~ x + w, family = quasipoisson),
  iv = robust(iv, d$a, 1:3),
  iv_model = list(se = sqrt(diag(vcov(iv))), tests = summary(iv, diagnostics = TRUE)$diagnostics[c(1, 3), 3])
), "levels.json", digits = 9, auto_unbox = TRUE)
