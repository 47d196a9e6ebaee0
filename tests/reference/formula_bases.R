# Rscript formula_bases.R > formula_bases.json
library(splines)
x <- c(0.3, 1.1, 1.7, 2.0, 2.9, 3.4, 4.8, 5.5, 7.1, 7.2, 8.6, 9.9, 12.5, 13.0)
new <- c(-2, 4, 15)
calls <- c("poly(x, 3)", "poly(x, 2, raw = TRUE)", "ns(x, 3)", "ns(x, df = 1)",
           "ns(x, knots = c(3, 6), Boundary.knots = c(1, 12))")
numbers <- function(v) paste0("[", paste(format(c(t(v)), digits = 15), collapse = ", "), "]")
entries <- sapply(calls, function(call) {
  frame <- model.frame(as.formula(paste("~", call)), data.frame(x = x))
  later <- model.frame(terms(frame), data.frame(x = new))
  sprintf('"%s": {"fitted": %s, "new": %s}', call, numbers(frame[[1]]), numbers(later[[1]]))
})
cat(sprintf('{"x": %s, "new": %s, "calls": {\n%s\n}}\n', numbers(x), numbers(new),
            paste(entries, collapse = ",\n")))
