# Writes references.json, so that the tests can compare with R without needing it.
# Run from the project's root: Rscript tests/r/make_references.R
suppressMessages({library(lme4); library(ordinal); library(jsonlite)})

data <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
precise <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
glmer_case <- function(formula, name, family, nodes = 1) {
  fit <- glmer(as.formula(formula), data(name), family, control = precise, nAGQ = nodes)
  list(formula = formula, data = name, family = family, nodes = nodes, params = as.list(fixef(fit)),
       bse = I(sqrt(diag(as.matrix(vcov(fit))))), llf = as.numeric(logLik(fit)), aic = AIC(fit),
       bic = BIC(fit), df_resid = df.residual(fit),
       sds = lapply(VarCorr(fit), function(v) I(unname(attr(v, "stddev")))),
       modes = I(unname(ranef(fit)[[1]][1:5, 1])), group = names(ranef(fit))[1])
}
glmers <- list(
  glmer_case("y ~ cross + (1|female) + (1|male)", "salamander", "binomial"),
  glmer_case("cbind(infected, n - infected) ~ factor(density) + (1|plot)", "apple", "binomial"),
  glmer_case("buds ~ medium + (1|dish)", "cucumis", "poisson"),
  glmer_case("severe ~ treatment * month + (1|patient)", "toenail", "binomial", 5)
)

scores <- reshape(data("fusarium"), varying = paste0("c", 1:4), v.names = "n", timevar = "y", direction = "long")
scores$y <- ordered(scores$y)
clm_case <- function(link, threshold, scale = NULL) {
  fit <- if (is.null(scale)) clm(y ~ isolate + genotype, data = scores, weights = n, link = link, threshold = threshold)
         else clm(y ~ isolate + genotype, ~ isolate, data = scores, weights = n, link = link, threshold = threshold)
  list(link = link, thresholds = threshold, scale = scale, params = as.list(fit$beta),
       bse = I(unname(sqrt(diag(vcov(fit)))[names(fit$beta)])), llf = as.numeric(logLik(fit)),
       own = I(unname(c(fit$Theta, fit$zeta))))
}
clms <- list(
  clm_case("logit", "flexible"), clm_case("cloglog", "flexible"), clm_case("loglog", "flexible"),
  clm_case("probit", "symmetric"), clm_case("logit", "equidistant"), clm_case("probit", "flexible", "~ isolate")
)

versions <- list(R = as.character(getRversion()), lme4 = as.character(packageVersion("lme4")),
                 ordinal = as.character(packageVersion("ordinal")))
writeLines(toJSON(list(versions = versions, glmer = glmers, clm = clms),
                  dataframe = "columns", digits = 9, auto_unbox = TRUE, null = "null"), "tests/r/references.json")
