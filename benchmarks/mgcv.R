# Fits mgcv (REML, default bases) to each run of a design: Rscript mgcv.R design in.csv out.csv
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
random <- function(fit, q) c(cov_re = as.vector(pdMatrix(fit$lme$modelStruct$reStruct)$g * fit$lme$sigma^2)[1:(q * q)], scale = fit$lme$sigma^2)
# Each curve's value is the prediction with its own covariate at one less that with it at zero.
curves <- function(fit, d, index, columns) {
  zero <- d[rep(1, 101), ]
  zero[setdiff(names(zero), "g")] <- 0
  zero[[index]] <- seq(min(d[[index]]), max(d[[index]]), length.out = 101)
  base <- predict(fit, zero)
  unlist(lapply(columns, function(column) {
    if (column == "1") return(as.vector(base))
    zero[[column]] <- 1
    as.vector(predict(fit, zero) - base)
  }))
}
fits <- list(
  "Shape" = function(d) {
    even <- seq(0, 1, length.out = 60)
    fit <- bam(y ~ s(u, k = 60, bs = "cr"), data = d, knots = list(u = (even + quantile(d$u, even)) / 2))
    c(error = mean((fitted(fit) - d$truth)^2))
  },
  # A simultaneous band by simulation from the posterior that allows for the smoothing parameters.
  "Band" = function(d) {
    fit <- bam(y ~ s(u, by = x) + z + s(g, bs = "re"), data = d)
    new <- transform(d[rep(1, 101), ], u = seq(min(d$u), max(d$u), length.out = 101), x = 1)
    own <- grep("s(u)", names(coef(fit)), fixed = TRUE)
    rows <- predict(fit, new, type = "lpmatrix")[, own]
    cov <- vcov(fit, unconditional = TRUE)[own, own]
    se <- sqrt(rowSums(rows %*% cov * rows))
    largest <- apply(abs(rows %*% t(rmvn(2000, 0 * own, cov))) / se, 2, max)
    c(curve = as.vector(rows %*% coef(fit)[own]), half = unname(se * quantile(largest, 0.95)))
  },
  "Sun, Zhang and Tong" = function(d) {
    fit <- gamm(y ~ 0 + s(u, by = x1) + s(u, by = x2), random = list(g = ~ 0 + z1 + z2), data = d, method = "REML")
    c(curve = curves(fit$gam, d, "u", c("x1", "x2")), random(fit, 2))
  },
  "Sun, Li and Zhang" = function(d) {
    d <- transform(d, a1 = x1 * z1, a2 = x1 * z2, a3 = x2 * z1, a4 = x2 * z2)
    fit <- gamm(y ~ 0 + a1 + z1 + s(u, by = a3) + s(u, by = a2) + s(u, by = a4) + s(u, by = z2),
                random = list(g = ~ 0 + x1 + x2), data = d, method = "REML")
    c(curve = curves(fit$gam, d, "u", c("a3", "a2", "a4", "z2")), param = unname(coef(fit$gam)[c("a1", "z1")]), random(fit, 2))
  },
  "Zhang" = function(d) {
    fit <- gam(y ~ 0 + x3 + x4 + s(u, by = x1) + s(u, by = x2), family = binomial, data = d, method = "REML")
    c(curve = curves(fit, d, "u", c("x1", "x2")), param = unname(coef(fit)[c("x3", "x4")]))
  },
  "Chen and Jin" = function(d) {
    fit <- gamm(y ~ x1 + x2 + s(t), correlation = corSymm(form = ~ visit | g), weights = varIdent(form = ~ 1 | visit), data = d, method = "REML")
    c(curve = curves(fit$gam, d, "t", "1"), param = unname(coef(fit$gam)[c("x1", "x2")]))
  },
  "Skewed index with ties" = function(d) {
    fit <- gamm(y ~ x2 + s(u) + s(u, by = x1), random = list(g = ~1), data = d, method = "REML")
    c(curve = curves(fit$gam, d, "u", c("1", "x1")), param = unname(coef(fit$gam)["x2"]), random(fit, 1))
  },
  "Flat curve and sharp peak" = function(d) {
    fit <- gamm(y ~ x3 + s(u, by = x1) + s(u, by = x2), random = list(g = ~1), data = d, method = "REML")
    c(curve = curves(fit$gam, d, "u", c("x1", "x2")), param = unname(coef(fit$gam)[1:2]), random(fit, 1))
  }
)
runs <- split(read.csv(args[2]), ~run)
found <- lapply(runs, function(d) {
  if (!is.null(d$g)) d$g <- factor(d$g)
  tryCatch(suppressWarnings(fits[[args[1]]](d)), error = function(e) NULL)
})
write.csv(do.call(rbind, found), args[3])
