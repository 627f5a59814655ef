# Writes after_fit.json: what R's packages give after a fit, so that the tests need no R.
# Run from the project's root: Rscript tests/r/make_after_fit.R
packages <- c("lme4", "ordinal", "emmeans", "car", "nlme", "performance", "jsonlite")
for (name in packages) suppressMessages(library(name, character.only = TRUE))
emm_options(msg.interaction = FALSE, lmer.df = "asymptotic")

set.seed(2)
n <- 160
d <- data.frame(g = rep(1:20, each = 8), x = round(rnorm(n), 2), n = sample(3:9, n, TRUE),
                a = sample(c("ctl", "high", "low"), n, TRUE, c(0.5, 0.2, 0.3)),
                b = sample(c("f", "m"), n, TRUE), dose = sample(c(1, 2, 4, 8), n, TRUE))
eta <- with(d, 0.5 * x + 0.7 * (a == "high") - 0.4 * (b == "m") + 0.1 * dose - 0.5 + rnorm(20, 0, 0.8)[g])
d$k <- rbinom(n, d$n, plogis(eta))
d$count <- rpois(n, d$n * exp(eta / 2) / 3)
d$grade <- cut(eta + rlogis(n), c(-Inf, -1, 0.3, 1.5, Inf), labels = FALSE)
d$east <- round(runif(40), 3)[(seq_len(n) + 3) %/% 4]
d$north <- round(runif(40), 3)[(seq_len(n) + 3) %/% 4]
sites <- unique(d[c("east", "north")])
field <- drop(t(chol(exp(-as.matrix(dist(sites)) / 0.25))) %*% rnorm(40))
d$value <- round(eta + rnorm(n, 0, 0.6), 2)
d$height <- round(0.5 * d$x + rep(field, each = 4) + rnorm(n, 0, 0.5), 2)
new <- data.frame(g = c(3, 7, 20), x = c(-1, 0.2, 2), a = c("low", "ctl", "low"), b = "m", dose = 2, n = 4)

plain <- function(x) unname(as.matrix(as.data.frame(x)))
last <- function(x, columns) plain(as.data.frame(x)[, tail(seq_len(ncol(x)), columns)])
means <- function(fit, ...) {
  link <- emmeans(fit, ~ a | b, df = Inf, ...)
  tests <- function(method, adjust, of = link) last(summary(contrast(of, method, adjust = adjust), infer = TRUE), 7)[, -3]
  list(link = last(summary(link), 5)[, -3], response = last(summary(link, type = "response"), 5)[, -3],
       averaged = last(summary(emmeans(fit, ~ a, df = Inf, ...)), 5)[, -3],
       tukey = tests("pairwise", "tukey"), bonferroni = tests("pairwise", "bonferroni"),
       holm = tests("trt.vs.ctrl", "holm"), differences = tests("pairwise", "tukey", regrid(link)))
}
sums <- list(a = "contr.sum", b = "contr.sum")
kinds <- c("deviance", "pearson", "response")
residual <- function(fit) sapply(kinds, function(kind) I(unname(head(residuals(fit, kind), 12))), simplify = FALSE)

glm_case <- function(formula, family) {
  strict <- glm.control(1e-13, 100)
  fit <- glm(as.formula(formula), family, d, control = strict)
  coded <- glm(as.formula(formula), family, d, contrasts = sums, control = strict)
  p <- predict(fit, new, type = "response", se.fit = TRUE)
  list(formula = formula, family = family, type1 = anova(fit)$Deviance[-1],
       type2 = Anova(fit, 2)[["LR Chisq"]], type3 = Anova(coded, type = 3)[["LR Chisq"]],
       wald2 = Anova(fit, type = 2, test.statistic = "Wald")$Chisq,
       wald3 = Anova(coded, type = 3, test.statistic = "Wald")$Chisq[-1],
       F = plain(Anova(fit, type = 2, test.statistic = "F", error.estimate = "deviance")[1:4, 3:4]),
       profile = plain(suppressMessages(confint(profile(fit, del = 0.1, maxsteps = 60)))),
       predicted = plain(p[1:2]), residuals = residual(fit), hat = unname(head(hatvalues(fit), 12)),
       means = means(fit))
}
glmer_case <- function(formula, family) {
  precise <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
  fit <- glmer(as.formula(formula), d, family, control = precise)
  without <- update(fit, data = d[d$g != 3, ])
  # lme4's own hatvalues() leave the working weights out, and it warns against them for a GLMM.
  columns <- as.matrix(cbind(getME(fit, "X"), getME(fit, "Z") %*% getME(fit, "Lambda"))) * sqrt(weights(fit, "working"))
  penalty <- diag(rep(0:1, c(getME(fit, "p"), getME(fit, "q"))))
  hat <- diag(columns %*% solve(crossprod(columns) + penalty, t(columns)))
  list(formula = formula, family = family, wald2 = Anova(fit, type = 2)$Chisq,
       drop = drop1(fit, test = "Chisq")$LRT[-1],
       profile = plain(confint(profile(update(fit), delta = 0.2))),
       conditional = unname(predict(fit, new, type = "response")),
       typical = unname(predict(fit, new, type = "response", re.form = NA)),
       residuals = residual(fit), hat = unname(head(hat, 12)),
       means = means(fit), without = unname(fixef(fit) - fixef(without)))
}
trials <- "cbind(k, n - k) ~ x + a * b"
counts <- "count ~ x + a * b + offset(log(n))"

d$y <- ordered(d$grade)
clm_fit <- clm(y ~ x + a * b, data = d)
chances <- predict(clm_fit, new, se.fit = TRUE, interval = TRUE)
clm_case <- list(profile = plain(confint(profile(clm_fit, nsteps = 40))), chances = lapply(chances, plain),
                 latent = last(summary(emmeans(clm_fit, ~ a)), 5)[, 1:2],
                 prob = last(summary(emmeans(clm_fit, ~ y | a, mode = "prob")), 5)[, 1:2])
clmm_fit <- clmm(y ~ x + a + (1 | g), data = d, control = clmm.control(gradTol = 1e-7))
clmm_case <- list(drop = drop1(clmm_fit, test = "Chisq")$LRT[-1],
                  latent = last(summary(emmeans(clmm_fit, ~ a)), 5)[, 1:2])

lmer_fit <- lmer(value ~ x + a + (1 | g), d, REML = FALSE)
binary <- glmer(I(k > n / 2) ~ x + a + (1 | g), d, binomial, control = glmerControl(tolPwrss = 1e-12))
shares <- function(fit) unname(c(icc(fit)$ICC_adjusted, rev(unlist(r2_nakagawa(fit)))))
slopes <- lmer(log(k + 1) ~ x + (1 + x | g), transform(d, k = k * exp(x * sin(g) / 2)), REML = FALSE)
lmer_case <- list(hat = unname(head(hatvalues(lmer_fit), 12)), profile = plain(confint(lmer_fit)),
                  shares = shares(lmer_fit), binary_shares = shares(binary),
                  slopes = plain(confint(profile(slopes, delta = 0.2), parm = "theta_")))

d$level <- factor(d$dose)
contrasts(d$level) <- contr.poly(4, scores = c(1, 2, 4, 8))
trend <- summary(aov(value ~ b + level, d), split = list(level = list(L = 1, Q = 2, rest = 3)))[[1]]

# Rows at one site need distinct places in nlme, so they lie a hair apart.
d$e <- d$east + 1e-9 * seq_len(n)
gls_case <- function(method) {
  fit <- gls(height ~ x, d, corExp(c(0.2, 0.2), ~ e + north, nugget = TRUE), method = method,
             control = glsControl(tolerance = 1e-10, msTol = 1e-12))
  own <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  list(params = unname(coef(fit)), llf = as.numeric(logLik(fit)),
       components = unname(c(fit$sigma * sqrt(1 - own[2]), own[1], fit$sigma * sqrt(own[2]))))
}

versions <- sapply(packages, function(name) as.character(packageVersion(name)), simplify = FALSE)
found <- list(
  versions = c(R = as.character(getRversion()), versions), new = new,
  table = d[setdiff(names(d), c("y", "level", "e"))],
  glm = list(glm_case(trials, "binomial"), glm_case(counts, "poisson")),
  glmer = list(glmer_case(paste(trials, "+ (1|g)"), "binomial"), glmer_case(paste(counts, "+ (1|g)"), "poisson")),
  clm = clm_case, clmm = clmm_case, lmer = lmer_case, trend = plain(trend[1:5, c(1, 2, 4, 5)]),
  gls = list(ML = gls_case("ML"), REML = gls_case("REML")))
writeLines(toJSON(found, dataframe = "columns", digits = I(8), auto_unbox = TRUE), "tests/r/after_fit.json")
