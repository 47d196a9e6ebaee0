# fixest's, sandwich's and survey's errors. Run it from the top folder; it needs fixest 0.13 or later.
library(fixest)
library(survey)
castle <- transform(read.csv("datasets/castle.csv"), region = state %% 7)
castle <- transform(castle, cohort = ifelse(is.na(adopted), 10000, adopted), count = round(exp(l_homicide)))
ragged <- castle[seq_len(nrow(castle)) %% 7 != 0 & castle$year != 2003, ]
men <- read.csv("datasets/wagepan.csv")
card <- read.csv("datasets/card.csv")
of <- function(fit) list(params = unname(coef(fit)), bse = unname(se(fit)), pvalues = unname(pvalue(fit)))
plain <- ssc(K.adj = FALSE, G.adj = FALSE)

fits <- list(
  rows = of(feols(l_homicide ~ post + poverty, castle, vcov = "hetero")),
  clusters = of(feols(l_homicide ~ post + poverty, castle, cluster = ~state)),
  nested = of(feols(l_homicide ~ post + poverty | state + year, ragged, cluster = ~state)),
  wider = of(feols(l_homicide ~ post + poverty | state + region^year, castle, cluster = ~region)),
  across = of(feols(l_homicide ~ post + poverty | state + region^year, castle, cluster = ~state)),
  apart = of(feols(l_homicide ~ post + poverty | year, castle, cluster = ~state, weights = ~popwt)),
  two_way = of(feols(lwage ~ union + married | nr + year, men, cluster = ~nr + year)),
  slopes = of(feols(l_homicide ~ post + poverty | state[year] + year, ragged, cluster = ~state)),
  other_slopes = of(feols(l_homicide ~ post | state + year[poverty], castle, cluster = ~state)),
  poisson = of(fepois(count ~ post + poverty | state + year, castle, cluster = ~state)),
  poisson_slopes = of(fepois(count ~ post + poverty | state[year] + year, castle, cluster = ~state)),
  logit = of(feglm(union ~ married + educ, men, family = binomial, cluster = ~nr)),
  instruments = of(feols(lwage ~ black | region66 | educ ~ nearc4, card, cluster = ~region66)),
  driscoll_kraay = of(feols(l_homicide ~ post + poverty | state, castle, vcov = DK(2) ~ year, ssc = plain))
)

negative <- unname(se(feols(l_homicide ~ factor(year) + post, castle, cluster = ~state + year)))
staggered <- feols(l_homicide ~ sunab(cohort, year) | state + year, castle, cluster = ~state, weights = ~popwt)
average <- aggregate(staggered, "att")
events <- list(periods = of(staggered), average = unname(average[1, 1:2]))

schools <- transform(read.csv("datasets/schools.csv"), weight = 1 + (school %% 5) + (sx == "Male"))
schools <- transform(schools, stratum = school %/% 1000, high = mAch > 15)
sampled <- function(fit) list(params = unname(coef(fit)), bse = unname(SE(fit)), df = fit$df.residual)
units <- svydesign(~school, strata = ~stratum, weights = ~weight, data = schools)
surveys <- list(
  strata = sampled(svyglm(mAch ~ ses + sx, units)),
  part = sampled(svyglm(high ~ ses, subset(units, minrty == "Yes" & ses > 0.8), family = quasibinomial)),
  rows = sampled(svyglm(mAch ~ ses, subset(svydesign(~1, strata = ~stratum, weights = ~weight, data = schools), ses > 1))),
  unstratified = sampled(svyglm(mAch ~ ses, subset(svydesign(~school, weights = ~weight, data = schools), ses > 1.4)))
)
jsonlite::write_json(list(fits = fits, negative = negative, events = events, surveys = surveys), "tests/reference/econometrics.json", digits = 10)
