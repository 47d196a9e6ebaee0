# Writes repeated.json: nlme's REML fits of an unstructured covariance and of one series, on the
# data in levels.csv. Run from this folder. Needs nlme and jsonlite.
library(nlme)
d <- read.csv("levels.csv")
exact <- glsControl(tolerance = 1e-10, msTol = 1e-12)
figures <- function(fit, ...) list(coef = coef(fit), se = sqrt(diag(vcov(fit))), llf = logLik(fit)[1], ...)
visits <- gls(y ~ factor(t) + x, d, corSymm(form = ~ t | ab), varIdent(form = ~ 1 | t), control = exact)
complete <- names(which(table(d$ab) == 5))[1]
d$step <- 5 * d$ab + d$t
d$moment <- 5 * d$ab + d$when
series <- function(correlation) {
  fit <- gls(y ~ x + w, d, correlation, control = exact)
  figures(fit, scale = sigma(fit)^2, own = coef(fit$modelStruct$corStruct, unconstrained = FALSE))
}
jsonlite::write_json(list(
  visits = figures(visits, variances = diag(getVarCov(visits, individual = complete))),
  ar1 = series(corAR1(form = ~step)),
  continuous = series(corCAR1(form = ~moment)),
  arma11 = series(corExp(form = ~step, nugget = TRUE))
), "repeated.json", digits = 9, auto_unbox = TRUE)
