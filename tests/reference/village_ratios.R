# Writes village_ratios.csv. From this folder:
#   python -c "import pymc_sae as s; print(s.datasets.clustered_country().sample.to_csv())" |
#     Rscript village_ratios.R
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
units <- read.csv(file("stdin"))
units$share_top <- as.numeric(units$income < 4500)
units$share_bottom <- as.numeric(units$income < 6000)
units$rate_top <- (units$members * units$schooling) %/% 10
units$rate_bottom <- units$schooling
designs <- list(
  weights = svydesign(~1, weights = ~weight, data = units),
  both = svydesign(~village, strata = ~stratum, weights = ~weight, data = units)
)
rows <- NULL
for (design in names(designs)) for (target in c("share", "rate")) {
  top <- reformulate(paste0(target, "_top"))
  bottom <- reformulate(paste0(target, "_bottom"))
  for (by in list("province", c("province", "members"))) {
    found <- svyby(top, reformulate(by), designs[[design]], svyratio, denominator = bottom)
    group <- do.call(paste, c(found[by], sep = " / "))
    group_of_unit <- do.call(paste, c(units[by], sep = " / "))
    for (k in seq_along(group)) {
      in_domain <- group_of_unit == group[k] & units[[all.vars(bottom)]] > 0
      if (sum(in_domain) < 2) next
      domain <- designs[[design]][in_domain, ]
      rows <- rbind(rows, data.frame(
        design, target, by = paste(by, collapse = " / "), group = group[k],
        estimate = unname(coef(found))[k], se = unname(SE(found))[k], n = sum(in_domain),
        df = degf(domain), psus = length(unique(domain$cluster[[1]]))
      ))
    }
  }
}
write.csv(rows, "village_ratios.csv", row.names = FALSE, quote = FALSE)
