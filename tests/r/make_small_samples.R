# Writes small_samples.json: R's degrees of freedom, contrasts, weighted fits and pooled estimates.
# Run from the project's root: Rscript tests/r/make_small_samples.R
packages <- c("lme4", "lmerTest", "pbkrtest", "emmeans", "multcomp", "WeMix", "sandwich", "mice", "jsonlite")
for (name in packages) suppressMessages(library(name, character.only = TRUE))
emm_options(msg.interaction = FALSE, lmer.df = "satterthwaite")
plain <- function(x) unname(as.matrix(as.data.frame(x)))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

set.seed(15)
d <- expand.grid(b = paste0("b", 1:4), a = paste0("a", 1:3), block = paste0("k", 1:5))
d$item <- paste0("i", sample(rep(1:10, 6)))
d$x <- round(rnorm(60), 2)
d$y <- with(d, round(0.7 * as.integer(a) + 0.3 * as.integer(b) + x * (0.5 + rnorm(5, 0, 0.8)[block]) +
  rnorm(5, 0, 1.5)[block] + rnorm(15)[block:a] + rnorm(10)[factor(item)] + rnorm(60, 0, 0.7), 2))
d$kept <- runif(60) > 0.2
d$event <- rbinom(60, 6, plogis((d$y - mean(d$y)) / 3))

tested <- function(formula, balanced, reml = TRUE) {
  fit <- lmerTest::lmer(formula, d[d$kept | balanced, ], REML = reml, control = tight)
  rules <- c("Satterthwaite", if (reml) "Kenward-Roger")
  each <- lapply(rules, function(ddf) list(
    coefficients = plain(coef(summary(fit, ddf = ddf))),
    anova = plain(anova(fit, type = 3, ddf = ddf)[, 3:6])))
  list(formula = formula, balanced = balanced, reml = reml, rules = setNames(each, tolower(rules)))
}
formulas <- c("y ~ a * b + (1|block/a)", "y ~ a + b + x + (1|block) + (1|item)", "y ~ a + x + (x|block) + (1|item)")
mixed <- c(lapply(formulas, tested, TRUE), lapply(formulas, tested, FALSE), list(tested(formulas[2], FALSE, FALSE)))

fit <- lmerTest::lmer("y ~ a * b + a * x + (1|block/a)", d[d$kept, ], control = tight)
columns <- function(x) {
  x <- summary(x, infer = TRUE)
  plain(as.data.frame(x)[, ncol(x) - 6:0])  # estimate, se, df, lower, upper, t, p
}
b <- emmeans(fit, "b")
both <- emmeans(fit, ~ a * b)
adjusted <- c("tukey", "holm", "bonferroni", "sidak", "fdr", "none")
methods <- c("revpairwise", "consec", "eff", "poly")
lettered <- cld(emmeans(fit, "b"), Letters = letters)
means <- list(
  adjusted = sapply(adjusted, function(adjust) columns(pairs(b, adjust = adjust)), simplify = FALSE),
  methods = sapply(methods, function(method) columns(contrast(b, method, adjust = "none")), simplify = FALSE),
  weights = sapply(c("equal", "proportional", "outer", "cells"), function(weights)
    columns(emmeans(fit, "a", weights = weights)), simplify = FALSE),
  custom = columns(contrast(b, list(one = c(1, -0.5, -0.5, 0), two = c(0, 0, 2, -2)))),
  interaction = columns(contrast(both, interaction = c("consec", "poly"))),
  within = columns(pairs(emmeans(fit, ~ b | a))),
  trends = columns(emtrends(fit, "a", var = "x")),
  trend_pairs = columns(pairs(emtrends(fit, "a", var = "x"))),
  kenward_roger = columns(pairs(emmeans(fit, "a", lmer.df = "kenward-roger"))),
  letters = list(level = as.character(lettered$b), group = trimws(lettered$.group)))
# With one df for all the contrasts, which is all that R's multivariate t takes.
regression <- lm(y ~ block + a + b + x, d[d$kept, ])
means$dunnett <- columns(contrast(emmeans(regression, "b"), "trt.vs.ctrl", adjust = "mvt"))
binary <- glm(cbind(event, 6 - event) ~ a + b + x, binomial, d, epsilon = 1e-12)
means$odds <- columns(contrast(emmeans(binary, "b"), "poly"))
robust <- plain(sqrt(diag(vcovCL(binary, cluster = d$item, type = "HC0"))))

s <- data.frame(region = rep(1:20, each = 24), school = rep(1:80, each = 6), x = round(rnorm(480), 2))
eta <- with(s, 0.6 * x + rnorm(20, 0, 0.8)[region] + rnorm(80, 0, 0.7)[school] - 0.3)
s <- transform(s, value = round(eta + rnorm(480), 2), yes = rbinom(480, 1, plogis(eta)), count = rpois(480, exp(eta / 2)),
  w1 = round(runif(480, 0.5, 2), 2), w2 = round(runif(80, 1, 4), 2)[school], w3 = round(runif(20, 1, 3), 2)[region])
weighted <- function(formula, weights, family = NULL) {
  fit <- mix(as.formula(formula), s, weights, cWeights = TRUE, family = family, nQuad = 25, max_iteration = 50)
  list(formula = formula, family = if (is.null(family)) "gaussian" else family$family, levels = length(weights),
    coefficients = plain(summary(fit)$coef[, 1:2]), variances = unname(fit$vars), llf = fit$lnl)
}
surveys <- list(
  weighted("value ~ x + (1|school)", c("w1", "w2")),
  weighted("value ~ x + (1|school) + (1|region)", c("w1", "w2", "w3")),
  weighted("yes ~ x + (1|school)", c("w1", "w2"), binomial()),
  weighted("count ~ x + (1|school)", c("w1", "w2"), poisson()))

imputed <- replicate(5, round(ifelse(d$kept, d$x, rnorm(60)), 2))
fits <- lapply(1:5, function(k) lm(y ~ a + x, transform(d, x = imputed[, k])))
pooled <- plain(transform(pool(fits)$pooled, t = sqrt(t))[c("estimate", "t", "df", "fmi")])

found <- list(versions = sapply(packages, function(name) as.character(packageVersion(name)), simplify = FALSE),
  data = d, mixed = mixed, means = means, robust = robust, survey = s, surveys = surveys, imputed = imputed, pooled = pooled)
writeLines(toJSON(found, dataframe = "columns", digits = I(8), auto_unbox = TRUE), "tests/r/small_samples.json")
