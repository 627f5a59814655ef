# Writes formulas.json: the matrices that R and lme4 make of a corpus of formulas.
# Run from the project's root: Rscript tests/r/make_formulas.R
suppressMessages({library(lme4); library(splines); library(jsonlite)})

set.seed(1)
n <- 36
table <- data.frame(
  y = rbinom(n, 1, 0.5), x = round(rnorm(n), 2), z = round(runif(n, 1, 5), 2),
  a = sample(c("ctl", "high", "low"), n, TRUE), b = sample(c("f", "m"), n, TRUE),
  dose = sample(c(0.5, 2, 10), n, TRUE), flag = runif(n) > 0.5, my.var = round(rnorm(n), 2)
)
table[["body mass"]] <- round(runif(n, 20, 30), 1)
table$tied <- c(rep(0, 16), 1:20)
table$day <- format(as.Date("2021-02-20") + sample(40, n, TRUE))
table$g <- rep(c("p", "q", "r", "s"), each = 9)
table$h <- rep(1:3, 12)
new <- table[c(3, 8), ]
new$x <- c(-4, 4.5)
new$z <- c(0.5, 3)

fixed <- c(
  "x", "0 + x", "x - 1", "a", "0 + a", "-1 + a + b", "0 + x + a", "a * b", "b * a", "a:b", "0 + a:b",
  "a + a:b", "a/b", "b %in% a", "a + b %in% a", "x:a", "a:x + x", "x * a * b", "(x + a + b)^2",
  "a * b - b", "x:z + a", "a:x + a:b", "(a + b):x", "a/x - 1", "(a + b)/x", "factor(dose)",
  "factor(dose) * b", "ordered(dose)", "0 + ordered(dose)", "flag", "0 + flag", "flag:x", "I(x^2)",
  "I(-x^2 + 2 * z)", "I(x > 0)", "I(x > 0 & z < 3)", "I(a == 'low')", "I(!flag)", "I(z %% 2)",
  "log(z)", "log(z, 2)", "log(z, base = 10)", "sqrt(z) + exp(x)", "scale(x)", "I(x - mean(x))",
  "scale(x, scale = FALSE)", "poly(x, 2)", "poly(x, 3):b", "poly(z, 2, raw = TRUE)", "poly(x, 1)",
  "relevel(factor(a), ref = 'low')", "factor(a, levels = c('low', 'high', 'ctl'))",
  "ifelse(x > 0, z, 0)", "ifelse(x > 0, 'up', 'down')", "my.var * `body mass`", "x + offset(z)",
  "I(a %in% c('low', 'high'))", "I(x/z)", "as.factor(dose)", "x + 0 + 1",
  ". - day - g", "(. - day - g - tied - h - dose - my.var - `body mass` - flag)^2", "0 + b + . - day - g - a",
  "ns(x, 1)", "ns(x, 2)", "ns(x, df = 4)", "splines::ns(z, 3):b", "ns(x, knots = c(-0.5, 0.5))",
  "0 + ns(x, 4, intercept = TRUE)", "ns(x, 3, Boundary.knots = c(-1, 1))", "ns(tied, 4)",
  "bs(x)", "bs(x, df = 6)", "bs(z, degree = 1, knots = 3)", "bs(x, 4, degree = 2)",
  "bs(x, knots = quantile(x, c(0.3, 0.6)), Boundary.knots = c(-5, 5))",
  "cut(x, 3)", "cut(`body mass`, 4, dig.lab = 2)", "cut(x, c(-Inf, 0, Inf))", "cut(z, 1:5, right = FALSE)",
  "cut(z, breaks = c(0, 2, 4, 6), labels = c('lo', 'mid', 'hi'))", "cut(z, seq(1, 5, by = 2))",
  "cut(x, quantile(x, 0:4/4), include.lowest = TRUE)", "cut(z, 3, ordered_result = T)",
  "cut(tied, c(0, 10, 20), right = FALSE, include.lowest = TRUE)", "cut(x, 3, labels = FALSE)",
  "interaction(a, b)", "0 + interaction(b, dose, sep = '_', lex.order = TRUE)", "paste(a, b)",
  "C(factor(a), sum)", "C(factor(a), contr.sum) * C(factor(b), contr.sum)", "C(factor(a), helmert)",
  "C(factor(g), contr.helmert):x", "C(factor(g), poly)", "C(factor(g), contr.poly(4))", "C(ordered(a), treatment)",
  "C(factor(a), base = 2)", "C(factor(a), contr.treatment(3, base = 3))", "C(factor(a), 'contr.SAS')",
  "0 + C(factor(a), sum) + C(factor(b), sum)", "ordered(a, levels = c('ctl', 'low', 'high'))",
  "factor(h, labels = c('one', 'two', 'three'))", "factor(h, 3:1)", "factor(h, 1:3, c('u', 'v', 'u'))",
  "relevel(factor(a), 2)", "I(ordered(a) >= 'high')", "ifelse(x > 0, TRUE, flag)", "as.logical(tied)",
  "sin(2 * pi * z/5) + cos(2 * pi * z/5)", "pmax(x, 0) + pmin(z, 3)", "round(z) + round(x, 1)",
  "asin(sqrt(z/5)) + qlogis(z/6)", "I(x - min(x)) + I(z/max(z))", "as.integer(x) + ceiling(z) + sign(x)",
  "I(x - mean(x, na.rm = TRUE))", "scale(x, center = T, scale = F)", "as.numeric(as.character(dose))",
  "as.Date(day)", "I(h %in% 1:2)", "poly(degree = 2, x)", "a/b/x", "(a + b + x)^3 - a:b:x", "dummy(a, 'low')"
)
learning <- "^(0 \\+ )?(splines::)?(ns|bs|poly)\\((x|z)"
matrices <- lapply(fixed, function(f) {
  frame <- suppressWarnings(model.frame(as.formula(paste("y ~", f)), table))
  m <- model.matrix(attr(frame, "terms"), frame)
  found <- list(formula = f, labels = I(colnames(m)), values = unname(m[, , drop = FALSE]))
  if (grepl(learning, f)) {
    fresh <- suppressWarnings(model.matrix(attr(frame, "terms"), new, xlev = .getXlevels(attr(frame, "terms"), frame)))
    found$new <- unname(fresh[, , drop = FALSE])
  }
  found
})

codings <- lapply(c("sum", "helmert", "poly", "SAS"), function(kind) {
  m <- model.matrix(~ a * g + b, table, list(a = paste0("contr.", kind), g = paste0("contr.", kind)))
  list(kind = kind, labels = I(colnames(m)), values = unname(m[, , drop = FALSE]))
})

random <- c(
  "(1|g)", "(x|g)", "(0 + x|g)", "(x - 1|g)", "(1 + x + z|g)", "(0 + b|g)", "(b|g)", "(x * z|g)",
  "(1|g/h)", "(1|g:h)", "(1|g) + (1|h)", "(x|g) + (z|h)", "(x||g)", "(1|g) + (0 + x|g)", "(log(z)|g)",
  "(poly(x, 2)|g)", "(ns(z, 2)|g)", "(flag|g)", "(0 + dummy(a, 'low')|g)", "(C(factor(b), sum)|g)"
)
lenient <- glmerControl(check.nobs.vs.nRE = "ignore", check.nobs.vs.nlev = "ignore")
blocks <- lapply(random, function(f) {
  made <- glFormula(as.formula(paste("y ~", f)), table, binomial, control = lenient)$reTrms
  terms <- lapply(seq_along(made$cnms), function(k) {
    levels <- levels(made$flist[[attr(made$flist, "assign")[k]]])
    list(group = names(made$cnms)[k], columns = I(made$cnms[[k]]), levels = I(levels),
         z = unname(t(as.matrix(made$Ztlist[[k]]))))
  })
  list(formula = f, terms = terms)
})

versions <- list(R = as.character(getRversion()), lme4 = as.character(packageVersion("lme4")))
found <- list(versions = versions, table = table, new = new, matrices = matrices, codings = codings, random = blocks)
writeLines(toJSON(found, dataframe = "columns", digits = 9, auto_unbox = TRUE), "tests/r/formulas.json")
