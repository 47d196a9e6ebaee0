# Writes comparisons.json: tests of models and terms, marginal means and the like, on levels.csv.
# Run from this folder. Needs lmerTest, emmeans, car, performance, clubSandwich, nlme and jsonlite.
suppressMessages({library(lmerTest); library(emmeans)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
d <- read.csv("levels.csv")
d$arm <- factor(d$a %% 3)
d$dose <- factor((7 * d$c + d$t) %% 4)
d$hit <- as.numeric(d$y > median(d$y))
d$count <- round(exp((d$y - mean(d$y)) / 3 + 1))
d$size <- exp(d$y / 5)
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
mixed <- function(formula, ...) lmer(formula, d, control = tight, ...)
tests <- function(a) list(F = a$`F value`, df_denom = a$DenDF, pvalue = a$`Pr(>F)`)
numbers <- function(grid, ...) {
  s <- as.data.frame(summary(grid, infer = TRUE, ...))
  k <- match("SE", names(s))
  setNames(s[c(k - 1, k, k + 1, k + 2, k + 3, k + 5)], c("estimate", "se", "df", "lower", "upper", "pvalue"))
}

fit <- mixed(y ~ arm * dose + arm * x + (x | a))
ml <- mixed(y ~ arm * dose + arm * x + (x | a), REML = FALSE)
plain <- lm(y ~ arm * dose + x, d)
crossed <- mixed(y ~ x + (x | a) + (1 | c))
logit <- glmer(hit ~ arm + x + (1 | a), d, binomial, control = glmerControl("bobyqa"))
counts <- glm(count ~ arm * x, poisson, d)
gamma <- glm(size ~ arm + x, Gamma("log"), d)
holed <- lm(y ~ arm * dose + high, transform(subset(d, !(arm == 2 & dose == 3)), high = w > median(w)))
doses <- emmeans(fit, "dose", by = "arm")
spread <- function(f) lapply(ranef(f), function(r) t(sqrt(matrix(apply(attr(r, "postVar"), 3, diag), ncol(r)))))
ratio <- function(small, large) 2 * as.numeric(logLik(large) - logLik(small))
shares <- function(f) c(performance::icc(f)[[1]], rev(unlist(performance::r2_nakagawa(f))))
series <- function(...) nlme::gls(y ~ x, transform(d, row = seq_len(nrow(d))), method = "ML", ...)
set.seed(1)

jsonlite::write_json(list(
  type3 = tests(anova(fit)), type2 = with(car::Anova(fit), Chisq / Df),
  plain2 = car::Anova(plain)$`F value`, holed2 = car::Anova(holed)$`F value`,
  ml = list(llf = as.numeric(logLik(ml)), bse = sqrt(diag(vcov(ml)))[["x"]], scale = sigma(ml)^2,
            df = coef(summary(ml))["x", "df"]),
  drop = drop1(as(ml, "lmerMod"), test = "Chisq")$LRT[-1],
  bars = ranova(crossed)$LRT[-1],
  logit_drop = c(drop1(logit, test = "Chisq")$LRT[-1], ratio(glm(hit ~ arm + x, binomial, d), logit)),
  plain_p = anova(lm(y ~ x, d), plain)$`Pr(>F)`[2],
  counts_p = anova(update(counts, . ~ x), counts, test = "Chisq")$`Pr(>Chi)`[2],
  gamma_p = anova(update(gamma, . ~ x), gamma, test = "F")$`Pr(>F)`[2],
  series = ratio(series(), series(correlation = nlme::corAR1(form = ~row))),
  means = numbers(doses), pairs = numbers(pairs(doses)),
  holm = numbers(pairs(doses), adjust = "holm"),
  control = numbers(contrast(doses, "trt.vs.ctrl", ref = 2), adjust = "mvt"),
  trend = numbers(contrast(doses, "poly")),
  at = numbers(emmeans(fit, "arm", at = list(x = c(0, 2)))),
  cells = numbers(emmeans(plain, c("arm", "dose"))),
  robust = numbers(emmeans(plain, "arm", vcov. = as.matrix(clubSandwich::vcovCR(plain, d$a, "CR2"))))$se,
  rates = numbers(emmeans(counts, "arm"), type = "response"),
  rate_ratios = numbers(pairs(emmeans(counts, "arm")), type = "response")[1:5],
  rate_differences = numbers(pairs(regrid(emmeans(counts, "arm")))),
  holed = numbers(emmeans(holed, "arm"))$estimate,
  spread = spread(crossed), logit_spread = spread(logit)$a,
  shares = shares(mixed(y ~ x + (x | a))), logit_shares = shares(logit)
), "comparisons.json", digits = 8, auto_unbox = TRUE, dataframe = "columns", na = "null")
