# Fits mgcv or gamm4 to each run and predicts at its rows with no response:
# Rscript smooths.R model in.csv out.csv
suppressMessages(library(gamm4))
args <- commandArgs(TRUE)
# bam's REML gives gam's fit, and is several times faster with a column for each cluster.
mixed <- function(formula, d, ...) bam(update(formula, . ~ . + s(g, bs = "re")), data = d, method = "fREML", ...)
# A curve is the baseline, or what a unit of its covariate adds to the baseline.
curve <- function(fit, at, column = NULL) {
  base <- as.vector(suppressWarnings(predict(fit, at, exclude = "s(g)")))
  if (is.null(column)) return(base)
  at[[column]] <- 1
  as.vector(suppressWarnings(predict(fit, at, exclude = "s(g)"))) - base
}
peak <- function(...) function(d, at) {
  formula <- eval(substitute(y ~ x3 + s(u, by = x1, ...) + s(u, by = x2, ...)))
  c(curve = curve(mixed(formula, d), at, "x2"))
}
surface <- function(k) function(d, at) c(curve = curve(mixed(eval(bquote(y ~ x + te(u, v, k = .(k)))), d), at))
fits <- list(
  "visits" = function(d, at) {
    k <- min(20, length(unique(d$u)))
    fit <- suppressMessages(gamm4(y ~ s(u, k = k), random = ~ (1 | g), data = d))
    found <- predict(fit$gam, at, se.fit = TRUE)
    c(curve = as.vector(found$fit), widest = 2 * qnorm(0.975) * max(found$se.fit))
  },
  "k = 20" = peak(k = 20),
  "ad" = peak(bs = "ad", k = 20),
  "cc" = function(d, at) {
    d$u <- d$u %% 365
    at$u <- at$u %% 365
    fit <- mixed(y ~ s(u, bs = "cc") + s(u, by = x, bs = "cc"), d, knots = list(u = c(0, 365)))
    c(curve = c(curve(fit, at), curve(fit, at, "x")))
  },
  "te" = surface(5),
  "te, k = 8" = surface(8),
  "time" = function(d, at) {
    seconds <- function(formula, discrete = FALSE) {
      min(replicate(2, sum(system.time(bam(formula, data = d, discrete = discrete))[1:2])))
    }
    c(plain = seconds(y ~ x + te(u, v)), large = seconds(y ~ x + te(u, v, k = 9)),
      discrete = seconds(y ~ x + te(u, v, k = 9), discrete = TRUE))
  }
)
found <- lapply(split(read.csv(args[2]), ~run), function(both) {
  d <- transform(both[!is.na(both$y), ], g = factor(g))
  at <- both[is.na(both$y), ]
  at[is.na(at)] <- 0
  at$g <- d$g[rep(1, nrow(at))]
  tryCatch(suppressWarnings(fits[[args[1]]](d, at)), error = function(e) NULL)
})
write.csv(do.call(rbind, found), args[3])
