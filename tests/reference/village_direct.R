# Writes village_direct.csv. From this folder:
#   python -c "import pymc_sae as s; print(s.datasets.clustered_country().sample.to_csv())" |
#     Rscript village_direct.R
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
units <- read.csv(file("stdin"))
units$rate <- as.numeric(units$income < 9000)
units$mean <- units$income
units$overall <- "overall"
units$lone <- ifelse(units$village == units$village[1], "capital", units$stratum)
designs <- list(
  both = svydesign(~village, strata = ~stratum, weights = ~weight, data = units),
  cluster = svydesign(~village, weights = ~weight, data = units),
  strata = svydesign(~1, strata = ~stratum, weights = ~weight, data = units),
  lone = svydesign(~village, strata = ~lone, weights = ~weight, data = units)
)
rows <- NULL
for (design in names(designs)) for (target in c("mean", "rate")) {
  levels <- c(if (design == "both") "district", "province", "members", "overall")
  for (by in levels) for (group in sort(unique(units[[by]]))) {
    part <- designs[[design]][units[[by]] == group, ]
    if (nrow(part) < 2) next
    found <- svymean(reformulate(target), part, deff = "replace")
    rows <- rbind(rows, data.frame(
      design, target, by, group, estimate = unname(coef(found)), se = c(SE(found)),
      deff = c(deff(found)), df = degf(part), psus = length(unique(part$cluster[[1]]))
    ))
  }
}
write.csv(rows, "village_direct.csv", row.names = FALSE, quote = FALSE)
