# Time one R package on one job, and print the result as JSON. See contenders.py.

job <- jsonlite::fromJSON(commandArgs(TRUE)[1])
data <- read.csv(job$data, stringsAsFactors = TRUE)
formula <- as.formula(job$formula)
link <- if (is.null(job$link)) "logit" else job$link
groups <- sub("[|]", "", regmatches(job$formula, gregexpr("[|]\\w+", job$formula))[[1]])
data[groups] <- lapply(data[groups], factor)
sds <- function(matrices) lapply(matrices, function(m) I(unname(sqrt(diag(m)))))

engines <- list(
  lme4 = function() {
    # nloptwrap is lme4's quickest optimiser, and the numerical Hessian is not needed for the errors.
    control <- lme4::glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
    fit <- lme4::glmer(formula, data, binomial(link), control, nAGQ = job$nodes)
    vcov(fit)
    list(fixed = I(unname(lme4::fixef(fit))), spread = sds(lme4::VarCorr(fit)))
  },
  glmmTMB = function() {
    control <- glmmTMB::glmmTMBControl(parallel = 2)
    fit <- glmmTMB::glmmTMB(formula, data, binomial(link), control = control)
    list(fixed = I(unname(glmmTMB::fixef(fit)$cond)), spread = sds(glmmTMB::VarCorr(fit)$cond))
  },
  ordinal = function() {
    data$y <- ordered(data$y)
    fit <- ordinal::clmm(formula, data, link = link, nAGQ = job$nodes)
    list(fixed = I(unname(fit$beta)), spread = sds(ordinal::VarCorr(fit)))
  }
)

loadNamespace(job$package) |> invisible()
times <- c()
while (length(times) <= job$repeats && max(times, 0) < job$patience) {
  times <- c(times, system.time(found <- engines[[job$package]]())[["elapsed"]])
}
found$seconds <- median(if (length(times) > 1) times[-1] else times)
cat(jsonlite::toJSON(found, auto_unbox = TRUE, digits = NA), "\n")
