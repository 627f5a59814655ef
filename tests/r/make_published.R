# Writes published.json: glmmTMB's, nlme's and ordinal's fits, with the simulated table behind them.
# Run from the project's root: Rscript tests/r/make_published.R
suppressMessages({library(glmmTMB); library(nlme); library(ordinal); library(emmeans); library(jsonlite)})
set.seed(1)
d <- expand.grid(time = c("a", "b", "c", "d"), copy = 1:2, g = 1:25)
n <- nrow(d)
d$x <- round(rnorm(n), 2)
d$w <- round(runif(n, 0.5, 3), 1)
d$arm <- factor(ifelse(d$g %% 2 == 0, "control", "treated"))
cell <- matrix(rnorm(100), 25) %*% chol(toeplitz(0.6^(0:3)))
eta <- 0.3 + 0.4 * d$x + 0.3 * (d$arm == "treated") + 0.7 * cell[cbind(d$g, as.integer(d$time))]
kept <- runif(n) > plogis(-0.8 + 0.6 * d$x + 1.5 * rnorm(25)[d$g])
d$normal <- round(rnorm(n, eta, 0.5 * exp(0.2 * d$x)), 3)
d$count <- rnbinom(n, size = 3, mu = exp(eta + 1.2)) * kept
d$amount <- signif(rgamma(n, 3, 3 / exp(eta)), 4)
d$catch <- d$amount * kept
d$share <- round(pmin(pmax(rbeta(n, 8 * plogis(eta), 8 * plogis(-eta)), 0.001), 0.999), 3)
latent <- rlogis(n, eta)
d$cover <- ifelse(latent < -2, 0, ifelse(latent > 2.5, 1, d$share))
d$grade <- findInterval(latent, c(-1, 0.3, 1.6)) + 1
d$label <- c("no", "maybe", "yes")[max.col(cbind(0, eta, -d$x) - log(-log(matrix(runif(3 * n), n))))]

tmb <- function(formula, family, r_family, ..., weights = NULL) {
  a <- list(...)
  data <- if (isTRUE(a$truncated)) d[d$count > 0, ] else d
  fit <- glmmTMB(as.formula(formula), data, r_family, ziformula = as.formula(a$zero_inflation %||% a$hurdle %||% "~ 0"),
                 dispformula = as.formula(a$dispersion %||% "~ 1"), REML = isTRUE(a$reml))
  own <- summary(fit)$coefficients
  found <- list(formula = formula, arguments = c(list(family = family), a), llf = as.numeric(logLik(fit)),
                params = I(unname(own$cond[, 1])), bse = I(unname(own$cond[, 2])),
                zeros = I(unname(fixef(fit)$zi)), disp = I(unname(fixef(fit)$disp)),
                sds = I(unname(unlist(lapply(VarCorr(fit)[c("cond", "zi")], lapply, attr, "stddev")))))
  if (length(found$zeros) && grepl("arm", formula)) {
    means <- function(...) I(as.matrix(as.data.frame(emmeans(fit, "arm", ...))[2:3]))
    found$means <- list(whole = means(component = "response"), zeros = means(component = "zi", type = "response"))
    # A new level, since re.form = NA leaves the random effects of the zeros in.
    typical <- function(type) I(predict(fit, transform(d[1:6, ], g = 0), type = type, allow.new.levels = TRUE))
    found$typical <- list(whole = typical("response"), cond = typical("conditional"), zeros = typical("zprob"), disp = typical("disp"))
  }
  found
}
tmbs <- list(
  tmb("count ~ x + arm + (1|g)", "nbinom2", nbinom2(), zero_inflation = "~ x + arm + (1|g)", dispersion = "~ arm"),
  tmb("count ~ x + arm + (1|g)", "nbinom1", truncated_nbinom1(), hurdle = "~ x + arm + (1|g)", dispersion = "~ x"),
  tmb("count ~ x + (1|g)", "poisson", truncated_poisson(), truncated = TRUE),
  tmb("count ~ x + (1|g)", "compois", compois(), zero_inflation = "~ 1", dispersion = "~ arm"),
  tmb("amount ~ x + (1|g)", "Gamma", Gamma("log"), dispersion = "~ x"),
  tmb("catch ~ x + (1|g)", "Gamma", ziGamma("log"), hurdle = "~ x + (1|g) + offset(log(w))"),
  tmb("catch ~ x + (1|g)", "tweedie", tweedie(), dispersion = "~ arm"),
  tmb("share ~ x + (1|g)", "beta", beta_family("probit"), link = "probit", dispersion = "~ x"),
  tmb("cover ~ x + (1|g)", "ordbeta", ordbeta(), dispersion = "~ x"),
  tmb("amount ~ x + (1|g)", "gaussian", gaussian("log"), link = "log"),
  tmb("normal ~ x + (1|g)", "gaussian", gaussian(), dispersion = "~ x + (1|g)"),
  tmb("count ~ x + rr(0 + time|g, d = 2)", "poisson", poisson())
)
for (name in c("us", "diag", "homdiag", "cs", "homcs", "toep", "ar1"))
  tmbs <- c(tmbs, list(tmb(sprintf("normal ~ x + %s(0 + time|g)", name), "gaussian", gaussian(), dispersion = "~ x")))

first <- d[d$copy == 1, ]
nlme_case <- function(fit, formula, ...) list(formula = formula, arguments = list(family = "gaussian", reml = TRUE, ...),
  llf = as.numeric(logLik(fit)), params = I(unname(summary(fit)$tTable[, 1])), bse = I(unname(summary(fit)$tTable[, 2])))
nlmes <- list(
  nlme_case(gls(normal ~ x, first, corAR1(form = ~ 1 | g)), "normal ~ x + ar1(0 + time|g)", dispersion = "~ 0"),
  nlme_case(gls(normal ~ x, first, corCompSymm(form = ~ 1 | g)), "normal ~ x + homcs(0 + time|g)", dispersion = "~ 0"),
  nlme_case(gls(normal ~ x, first, corSymm(form = ~ 1 | g), varIdent(form = ~ 1 | time)), "normal ~ x + us(0 + time|g)", dispersion = "~ 0"),
  nlme_case(lme(normal ~ x, first, ~ 1 | g, weights = varIdent(form = ~ 1 | arm)), "normal ~ x + (1|g)", dispersion = "~ arm"),
  nlme_case(lme(normal ~ x, first, ~ 1 | g, weights = varFixed(~ I(1 / w))), "normal ~ x + (1|g)", weights = "w", weight_type = "precision")
)

graded <- transform(d, grade = ordered(grade), g = factor(g))
nominal <- clmm2(grade ~ x, nominal = ~ arm, random = g, data = graded, Hess = TRUE, nAGQ = 15)
plain <- clm(grade ~ x + arm, data = graded)
tests <- nominal_test(plain)[-1, ]
labels <- nnet::multinom(label ~ x + arm, d, trace = FALSE, reltol = 1e-14)
write_json(list(
  data = d, glmmTMB = tmbs, nlme = nlmes,
  clmm2 = list(llf = nominal$logLik, thresholds = I(unname(nominal$Alpha)), x = unname(nominal$beta), sd = unname(nominal$stDev)),
  clm = list(df = tests$Df, lrt = tests$LRT, cumulative = predict(plain, graded[1:4, c("x", "arm")], type = "cum.prob")$cprob1[, 1:3]),
  multinom = list(llf = as.numeric(logLik(labels)), params = c(t(coef(labels))), bse = c(t(summary(labels)$standard.errors)),
                  means = as.matrix(as.data.frame(emmeans(labels, c("label", "arm")))[3:4]))
), "tests/r/published.json", auto_unbox = TRUE, digits = 7, dataframe = "columns")
