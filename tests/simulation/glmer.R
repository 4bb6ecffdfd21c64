# The lme4 baseline for counts, yes/no values and labour status. glmer.py runs it as
#   Rscript glmer.R census.csv surveys.csv totals.csv response clustered covariate...
# The census has y, area, female, the covariates and perhaps cluster. The surveys have seed and key,
# the census row counted from 0. Each predicted total is for one seed, method, area and sex.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
census <- read.csv(arguments[1], colClasses = c(area = "character"))
surveys <- read.csv(arguments[2])
response <- arguments[4]
clustered <- as.logical(arguments[5])
covariates <- arguments[-(1:5)]

# Standardising changes no prediction, and lets the optimiser converge.
design <- cbind(intercept = 1, scale(model.matrix(reformulate(covariates), census)[, -1]))
# nloptwrap is quicker, but stops short of the maximum when there are two effects.
control <- glmerControl(optimizer = "bobyqa", calc.derivs = FALSE, check.conv.singular = "ignore")
quadrature <- GHrule(15)

fit_model <- function(outcome, rows, family, levels) {
  survey <- census[rows, levels, drop = FALSE]
  survey$outcome <- outcome[rows]
  survey$X <- design[rows, ]
  formula <- reformulate(c("0", "X", sprintf("(1 | %s)", levels)), "outcome")
  fit <- glmer(formula, survey, family, control = control)
  stopifnot(fit@optinfo$conv$opt == 0)
  fit
}

# Each census unit's linear predictor, and the variance of its random effects given the survey.
linear_predictor <- function(fit) {
  coefficients <- fixef(fit, add.dropped = TRUE)
  coefficients[is.na(coefficients)] <- 0 # a category that the survey missed
  centre <- drop(design %*% coefficients)
  variance <- 0
  effects <- ranef(fit, condVar = TRUE)
  for (level in names(effects)) {
    modes <- effects[[level]]
    position <- match(as.character(census[[level]]), rownames(modes))
    unsampled <- is.na(position)
    centre <- centre + ifelse(unsampled, 0, modes[position, 1])
    conditional_variance <- attr(modes, "postVar")[1, 1, position]
    variance <- variance + ifelse(unsampled, VarCorr(fit)[[level]][1], conditional_variance)
  }
  list(centre = centre, variance = variance)
}

integrated_mean <- function(predictor, family) {
  points <- predictor$centre + outer(sqrt(predictor$variance), quadrature[, "z"])
  drop(family$linkinv(points) %*% quadrature[, "w"])
}

# Each census unit's expected outcome by both methods, one column each.
expected <- function(outcome, rows, family) {
  by_area <- linear_predictor(fit_model(outcome, rows, family, "area"))
  full <- by_area
  if (clustered) full <- linear_predictor(fit_model(outcome, rows, family, c("area", "cluster")))
  cbind(integrated = integrated_mean(full, family), naive = family$linkinv(by_area$centre))
}

# What each unit adds to its group's numerator and denominator. Sampled units keep their values.
contributions <- function(rows) {
  if (response == "status") {
    active <- as.numeric(census$y != "inactive")
    unemployed <- as.numeric(census$y == "unemployed")
    denominator <- expected(active, rows, binomial())
    numerator <- denominator * expected(unemployed, rows[active[rows] == 1], binomial())
    denominator[rows, ] <- active[rows]
    numerator[rows, ] <- unemployed[rows]
  } else {
    numerator <- expected(census$y, rows, switch(response, count = poisson(), binary = binomial()))
    numerator[rows, ] <- census$y[rows]
    denominator <- array(1, dim(numerator), dimnames(numerator))
  }
  list(numerator = numerator, denominator = denominator)
}

group <- paste(census$area, census$female)
groups <- census[!duplicated(group), c("area", "female")]
totals <- NULL
for (seed in unique(surveys$seed)) {
  units <- contributions(surveys$key[surveys$seed == seed] + 1)
  for (method in colnames(units$numerator)) {
    parts <- cbind(numerator = units$numerator[, method], denominator = units$denominator[, method])
    sums <- rowsum(parts, group, reorder = FALSE)
    totals <- rbind(totals, data.frame(seed, method, groups, sums, row.names = NULL))
  }
}
write.csv(totals, arguments[3], row.names = FALSE)
