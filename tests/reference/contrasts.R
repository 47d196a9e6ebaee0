# Writes contrasts.json: degrees of freedom of contrasts, on the data in levels.csv.
# Run from this folder. Needs lmerTest, clubSandwich and jsonlite.
suppressMessages({library(lmerTest); library(clubSandwich)})
d <- read.csv("levels.csv")
d$arm <- factor(d$a %% 3)
d$dose <- factor((7 * d$c + d$t) %% 19)

# A combination of all the coefficients, two rows to predict, and a joint test of some.
combinations <- function(x) rbind(seq_len(ncol(x)) %% 3 - 0.5, x[c(1, 100), ])
mixed <- function(formula, tested) {
  fit <- lmer(formula, d, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
  each <- contest(fit, combinations(model.matrix(fit)), joint = FALSE)
  joint <- contest(fit, diag(length(fixef(fit)))[tested, ])
  list(params = coef(summary(fit))[, 3], df = each$df, lower = each$lower,
       F = joint[["F value"]], df_denom = joint$DenDF)
}
robust <- function(fit, cluster, tested) {
  v <- vcovCR(fit, cluster, "CR2")
  each <- linear_contrast(fit, v, combinations(model.matrix(fit)))
  joint <- Wald_test(fit, constrain_zero(tested), v)
  list(params = coef_test(fit, v)$df_Satt, df = each$df, lower = each$CI_L,
       F = joint$Fstat, df_denom = joint$df_denom)
}
jsonlite::write_json(list(
  intercept = mixed(y ~ arm + x + (1 | a), 2:4),
  slope = mixed(y ~ arm + x + (x | a), 2:4),
  boundary = mixed(back ~ arm + w + (1 | a) + (1 | c), 2:4),
  crossed = mixed(y ~ arm + x + (x | a) + (1 | c), 2:4),
  few = robust(lm(y ~ arm + x, d), d$a, 2:4),
  few_mixed = robust(lme4::lmer(y ~ arm + x + (1 | a), d), d$a, 2:4),
  many = robust(lm(y ~ arm + dose + x, d), d$ab, 2:9)
), "contrasts.json", digits = 9, auto_unbox = TRUE)
