# Fits models of the kinds that people publish by glmmTMB or lmer, on the tables of R's own packages.
# It writes each table and models.json into the folder that it is given.
suppressMessages({library(glmmTMB); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
found <- list()
from <- function(package, name) as.data.frame(get(data(list = name, package = package, envir = environment())))
record <- function(name, table, formula, arguments, fitter, llf) {
  path <- file.path(folder, paste0(name, ".csv"))
  write.csv(table, path, row.names = FALSE)
  table <- read.csv(path, stringsAsFactors = TRUE)
  timed <- function() system.time(fit <<- fitter(table))[["elapsed"]]
  seconds <- timed()
  if (seconds < 2) seconds <- min(timed(), timed())
  found[[name]] <<- list(formula = formula, arguments = arguments, llf = llf(fit), seconds = seconds)
}
add <- function(name, table, formula, family, r_family, ...) {
  given <- list(...)
  zeros <- as.formula(given$zero_inflation %||% given$hurdle %||% "~ 0")
  dispersion <- as.formula(given$dispersion %||% "~ 1")
  used <- unique(c(all.vars(as.formula(formula)), all.vars(zeros), all.vars(dispersion)))
  fitter <- function(table) suppressWarnings(glmmTMB(as.formula(formula), table, r_family, zeros, dispersion))
  record(name, table[used], formula, c(list(family = family), given), fitter, function(fit) -fit$fit$objective)
}
add_normal <- function(name, table, formula) {
  fitter <- function(table) suppressMessages(lme4::lmer(as.formula(formula), table))
  record(name, table[all.vars(as.formula(formula))], formula, list(family = "gaussian", reml = TRUE), fitter, function(fit) c(logLik(fit)))
}

owls <- "SiblingNegotiation ~ FoodTreatment * SexParent + offset(logBroodSize) + (1|Nest)"
add("owls, inflated Poisson", Owls, owls, "poisson", poisson(), zero_inflation = "~ 1")
add("owls, inflated nbinom1", Owls, owls, "nbinom1", nbinom1(), zero_inflation = "~ 1")
add("owls, inflation by nest", Owls, owls, "nbinom2", nbinom2(), zero_inflation = "~ FoodTreatment + (1|Nest)")
add("owls, inflated compois", Owls, "SiblingNegotiation ~ FoodTreatment + (1|Nest)", "compois", compois(), zero_inflation = "~ 1")
add("owls, Tweedie", Owls, "NegPerChick ~ FoodTreatment + (1|Nest)", "tweedie", tweedie())
add("owls, gamma hurdle", Owls, "NegPerChick ~ FoodTreatment + (1|Nest)", "gamma", ziGamma("log"), hurdle = "~ FoodTreatment + (1|Nest)")

streams <- "count ~ spp + mined + (1|site)"
add("streams, inflated", Salamanders, streams, "nbinom2", nbinom2(), zero_inflation = "~ mined")
add("streams, hurdle", Salamanders, streams, "poisson", truncated_poisson(), hurdle = "~ mined + (1|site)")
add("streams, truncated", subset(Salamanders, count > 0), streams, "nbinom2", truncated_nbinom2(), truncated = TRUE)
add("streams, dispersion", Salamanders, streams, "nbinom2", nbinom2(), dispersion = "~ DOY")
add("streams, crossed inflation", Salamanders, "count ~ mined + (1|site) + (1|spp)", "poisson", poisson(), zero_inflation = "~ mined + (1|spp)")
add("streams, cs", Salamanders, "count ~ spp + mined + cs(0 + spp|site)", "poisson", poisson())

sleep <- transform(from("lme4", "sleepstudy"), day = paste0("d", Days))
add("sleep, gamma", sleep, "Reaction ~ Days + (1 + Days|Subject)", "gamma", Gamma("log"))
add("sleep, sd by subject", sleep, "Reaction ~ Days + (1 + Days|Subject)", "gaussian", gaussian(), dispersion = "~ (1|Subject)")
add("sleep, ar1", sleep, "Reaction ~ Days + ar1(0 + day|Subject)", "gaussian", gaussian())

herds <- transform(from("lme4", "cbpp"), share = incidence / size, period = paste0("p", period))
add("herds, beta hurdle", herds, "share ~ period + (1|herd)", "beta", beta_family(), hurdle = "~ 1")
add("herds, ordered beta", herds, "share ~ period + (1|herd)", "ordbeta", ordbeta())

ovary <- transform(from("nlme", "Ovary"), s = sin(2 * pi * Time), c = cos(2 * pi * Time), visit = sprintf("v%02d", ave(Time, Mare, FUN = rank)))
add("ovary, ar1", ovary, "follicles ~ s + c + ar1(0 + visit|Mare)", "poisson", poisson())
seizures <- transform(epil2, visit = paste0("v", period))
add("seizures, ar1", seizures, "y ~ Base * trt + Age + ar1(0 + visit|subject)", "poisson", poisson())
add("seizures, toep", seizures, "y ~ Base * trt + Age + toep(0 + visit|subject)", "poisson", poisson())
add("machines, cs", from("nlme", "Machines"), "score ~ Machine + cs(0 + Machine|Worker)", "gaussian", gaussian())
add("spiders, two factors", spider_long, "abund ~ 0 + Species + rr(0 + Species|id, d = 2)", "poisson", poisson())
add("aggression, one factor", from("lme4", "VerbAgg"), "r2 ~ 0 + item + rr(0 + item|id, d = 1)", "binomial", binomial())

cattle <- transform(from("lme4", "cbpp"), period = paste0("p", period), row = seq_along(herd))
cases <- "cbind(incidence, size - incidence) ~ period + (1|herd)"
add("cattle", cattle, cases, "binomial", binomial())
add("cattle, row effect", cattle, paste(cases, "+ (1|row)"), "binomial", binomial())
add("bacteria", from("MASS", "bacteria"), "y ~ trt + week + (1|ID)", "binomial", binomial())
add("seizures, slope", from("MASS", "epil"), "y ~ lbase * trt + period + (period|subject)", "nbinom2", nbinom2())
add("toenail", from("lme4", "toenail"), "outcome ~ treatment * time + (1|patientID)", "binomial", binomial())
add("toenail, slope", from("lme4", "toenail"), "outcome ~ treatment * time + (time|patientID)", "binomial", binomial())
add("aggression, crossed", from("lme4", "VerbAgg"), "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "binomial", binomial())
add("streams, crossed", Salamanders, "count ~ mined + (1|site) + (1|spp)", "nbinom2", nbinom2())
add("ticks, nested", from("lme4", "grouseticks"), "TICKS ~ cHEIGHT + (1|LOCATION) + (1|BROOD) + (1|INDEX)", "poisson", poisson())
add("ticks, crossed", from("lme4", "grouseticks"), "TICKS ~ cHEIGHT + (1|YEAR) + (1|LOCATION) + (1|BROOD) + (1|INDEX)", "poisson", poisson())

add_normal("sleep", sleep, "Reaction ~ Days + (1 + Days|Subject)")
add_normal("pastes", from("lme4", "Pastes"), "strength ~ 1 + (1|batch/cask)")
add_normal("penicillin", from("lme4", "Penicillin"), "diameter ~ 1 + (1|plate) + (1|sample)")
add_normal("cakes", from("lme4", "cake"), "angle ~ recipe * factor(temp) + (1|recipe:replicate)")
add_normal("schools", from("nlme", "MathAchieve"), "MathAch ~ SES * MEANSES + Minority + (SES|School)")
add_normal("lectures", from("lme4", "InstEval"), "y ~ service + (1|s) + (1|d) + (1|dept)")
write_json(found, file.path(folder, "models.json"), auto_unbox = TRUE, digits = NA)
