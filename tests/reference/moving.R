# Writes moving.json: ARMA(1,1) errors with a positive moving average, fitted by nlme and arima.
# Run from this folder. Needs nlme and jsonlite.
library(nlme)
set.seed(1)
d <- data.frame(t = 1:240, g = rep(1:20, each = 12), x = round(rnorm(240), 2))
d$y <- round(d$x + as.numeric(arima.sim(list(ar = 0.4, ma = 0.6), 240)), 2)
d$shifted <- d$y + round(2 * rnorm(20), 2)[d$g]
d$turning <- round(d$x + as.numeric(arima.sim(list(ar = -0.3, ma = 0.8), 240)), 2)
figures <- function(fit, coefs = coef(fit)) list(
  coef = coefs, se = sqrt(diag(vcov(fit))),
  own = coef(fit$modelStruct$corStruct, unconstrained = FALSE)
)
arma <- function(form) corARMA(c(0.2, 0.2), form, p = 1, q = 1)
barred <- lme(shifted ~ x, d, ~ 1 | g, arma(~ t | g))
whole <- arima(d$y, c(1, 0, 1), xreg = d$x, method = "ML")
jsonlite::write_json(list(
  data = as.list(d),
  series = figures(gls(y ~ x, d, arma(~t))),
  gaps = figures(gls(y ~ x, d[d$t %% 7 > 1, ], arma(~t))),
  turning = figures(gls(turning ~ x, d, arma(~t))),
  barred = figures(barred, fixef(barred)),
  clusters = figures(gls(y ~ x, d, arma(~ t | g), method = "ML")),
  arima = list(own = coef(whole)[1:2], se = sqrt(diag(vcov(whole)))[1:2], llf = whole$loglik)
), "moving.json", digits = 7, auto_unbox = TRUE)
