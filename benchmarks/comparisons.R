# The p-value of lmerTest's, lme4's or mgcv's test in each run: Rscript comparisons.R test in.csv out.csv
suppressMessages({library(lmerTest); library(mgcv)})
args <- commandArgs(TRUE)
last <- function(table) tail(table[[ncol(table)]], 1)
two_way <- function(d, term, type) anova(lmer(y ~ arm * dose + x + (1 | g), d), type = type)[term, "Pr(>F)"]
smooth <- function(formula, d) gam(update(formula, . ~ . + s(g, bs = "re")), data = d, method = "REML")
curves <- function(small, large, d) last(anova(smooth(small, d), smooth(large, d), test = "F"))
tests <- list(
  type3 = function(d) two_way(d, "arm", 3),
  type2 = function(d) two_way(d, "arm", 2),
  interaction = function(d) two_way(d, "arm:dose", 3),
  ratio = function(d) last(anova(lmer(y ~ x + (1 | g), d), lmer(y ~ arm + x + (1 | g), d))),
  binary = function(d) last(anova(glmer(y ~ x + (1 | g), d, binomial), glmer(y ~ arm + x + (1 | g), d, binomial))),
  intercept = function(d) last(ranova(lmer(y ~ x + (1 | g), d))),
  slope = function(d) last(ranova(lmer(y ~ x + (x | g), d))),
  beside = function(d) summary(smooth(y ~ s(u), d))$s.pv[2],
  line = function(d) summary(smooth(y ~ u + s(u, m = c(2, 0)), d))$s.pv[1],
  constant = function(d) curves(y ~ s(u) + x, y ~ s(u) + s(u, by = x), d),
  arms = function(d) curves(y ~ s(u), y ~ arm + s(u, by = arm), d),
  surface = function(d) summary(smooth(y ~ s(u) + s(v) + ti(u, v), d))$s.pv[3]
)
rows <- read.csv(args[2], stringsAsFactors = TRUE)
rows$g <- factor(rows$g)
# anova.gam gives no p-value where the larger model fits no better, which is no rejection.
found <- sapply(split(rows, rows$run), function(d) min(suppressMessages(suppressWarnings(tests[[args[1]]](d))), 1, na.rm = TRUE))
write.csv(data.frame(pvalue = found), args[3])
