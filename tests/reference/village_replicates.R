# Writes village_replicates.csv. From the repository's root:
#   python -m tests.replicates | Rscript tests/reference/village_replicates.R
suppressMessages(library(survey))
units <- read.csv(file("stdin"))
units$overall <- "overall"
units$poor <- as.numeric(units$income < 9000)
units$top <- as.numeric(units$income < 4500)
units$bottom <- as.numeric(units$income < 6000)
units$all_incomes <- units$members * units$income

design_of <- function(method, ...) {
  columns <- units[startsWith(names(units), paste0(method, "_"))]
  svrepdesign(
    data = units, repweights = columns, weights = ~weight, combined.weights = TRUE, mse = TRUE, ...
  )
}
# A stratified jackknife's replicate takes its scale from the stratum whose village it leaves out.
villages <- tapply(units$village, units$stratum, function(own) length(unique(own)))
left_out <- sapply(units[startsWith(names(units), "stratified_")], function(w) which(w == 0)[1])
size <- as.vector(villages[units$stratum[left_out]])
designs <- list(
  jackknife = suppressWarnings(design_of("jackknife", type = "JK1")),
  stratified = design_of("stratified", type = "JKn", scale = 1, rscales = (size - 1) / size),
  brr = design_of("brr", type = "BRR"),
  fay = design_of("fay", type = "Fay", rho = 0.3),
  bootstrap = design_of("bootstrap", type = "bootstrap"),
  sdr = design_of("sdr", type = "successive-difference"),
  rounded = design_of("rounded", type = "ACS")
)

# Where exactly half of the weight is reached, as whole weights allow, two values are averaged.
median_of <- function(y, w) {
  shares <- cumsum(tapply(w, y, sum)) / sum(w)
  mean(sort(unique(y))[c(which(shares >= 0.5)[1], which(shares > 0.5)[1])])
}
gini_of <- function(y, w) sum(w * (abs(outer(y, y, "-")) %*% w)) / (2 * sum(w) * sum(w * y))
in_group <- function(statistic) {
  function(design, inside) {
    withReplicates(design, function(w, data) statistic(data$income, w, inside))
  }
}
estimators <- list(
  mean = function(design, inside) svymean(~income, design[inside, ], deff = "replace"),
  rate = function(design, inside) svymean(~poor, design[inside, ], deff = "replace"),
  share = function(design, inside) svyratio(~top, ~bottom, design[inside, ]),
  per_member = function(design, inside) svyratio(~all_incomes, ~members, design[inside, ]),
  gini = in_group(function(y, w, inside) gini_of(y[inside], w[inside])),
  median = in_group(function(y, w, inside) median_of(y[inside], w[inside])),
  geometric_mean = in_group(function(y, w, inside) exp(weighted.mean(log(y[inside]), w[inside]))),
  relative_rate = in_group(function(y, w, inside) {
    weighted.mean(y[inside] < 0.6 * median_of(y, w), w[inside])
  })
)

rows <- NULL
for (method in names(designs)) for (target in names(estimators)) {
  by_district <- target == "mean" || (target == "gini" && method %in% c("brr", "rounded"))
  for (by in c(if (by_district) "district", "province", "overall")) {
    for (group in sort(unique(units[[by]]))) {
      inside <- units[[by]] == group
      # R warns of each replicate that it discards.
      found <- suppressWarnings(estimators[[target]](designs[[method]], inside))
      domain <- if (target == "share") inside & units$bottom > 0 else inside
      rows <- rbind(rows, data.frame(
        method, target, by, group, estimate = unname(coef(found)), se = c(unname(SE(found))),
        deff = if (target %in% c("mean", "rate")) c(deff(found)) else NA,
        df = degf(designs[[method]][domain, ]), villages = length(unique(units$village[domain]))
      ))
    }
  }
}
write.csv(rows, "tests/reference/village_replicates.csv", row.names = FALSE, quote = FALSE, na = "")
