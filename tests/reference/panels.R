# Writes panels.json and its data: R's results for absorbed effects, weights, joint tests and
# multiway clusters. Run from this folder: Rscript panels.R
#
# Data: MortalityRates (Carpenter and Dobkin 2011, through Angrist and Pischke 2015) and
# AchievementAwardsRCT (Angrist and Lavy 2009) from clubSandwich; PetersenCL (Petersen 2009)
# from sandwich.
suppressMessages({library(sandwich); library(clubSandwich); library(estimatr); library(jsonlite)})
data(MortalityRates); data(AchievementAwardsRCT); data(PetersenCL)

keep <- function(frame, name) {
  path <- paste0("panel_", name, ".csv.gz")
  write.csv(frame, gzfile(path), row.names = FALSE)
  read.csv(path)
}
deaths <- subset(MortalityRates, cause == "Motor Vehicle" & year <= 1983 & !is.na(beertaxa))
deaths <- keep(deaths[c("mrate", "legal", "beertaxa", "pop", "state", "year")], "deaths")
awards <- subset(as.data.frame(AchievementAwardsRCT), year == "2001" & sex == "Girl")
awards <- keep(awards[c("Bagrut_status", "treated", "lagscore", "siblings", "pair", "school_id")], "awards")
firms <- keep(PetersenCL, "firms")

club <- function(data, formula, dummies, terms, cluster, weights = NULL) {
  frame <- get(data)
  frame$w <- if (is.null(weights)) 1 else frame[[weights]] / mean(frame[[weights]])
  model <- if (is.null(weights)) lm(dummies, frame) else lm(dummies, frame, weights = w)
  lapply(c("CR0", "CR1", "CR1S", "CR2"), function(type) {
    v <- vcovCR(model, frame[[cluster]], type = type)
    tests <- coef_test(model, v, coefs = terms)
    joint <- Wald_test(model, constrain_zero(terms), v, test = "HTZ")
    list(data = data, formula = formula, cluster = cluster, weights = weights, vcov = type,
         coef = tests$beta, se = tests$SE, dof = tests$df_Satt,
         htz = c(joint$Fstat, joint$df_denom, joint$p_val))
  })
}
two_way <- mrate ~ legal + beertaxa + factor(state) + factor(year)
absorbed <- "mrate ~ legal + beertaxa | state + year"
laws <- c("legal", "beertaxa")
pupils <- c("treated", "lagscore", "siblings")
cases <- c(
  club("deaths", absorbed, two_way, laws, "state"),
  club("deaths", absorbed, two_way, laws, "state", "pop"),
  club("deaths", absorbed, two_way, laws, "year"),
  club("deaths", absorbed, two_way, laws, "year", "pop"),
  club("deaths", "mrate ~ legal + beertaxa", mrate ~ legal + beertaxa, laws, "state", "pop"),
  club("awards", "Bagrut_status ~ treated + lagscore + siblings | pair",
       Bagrut_status ~ treated + lagscore + siblings + factor(pair), pupils, "school_id")
)

se <- function(v) unname(sqrt(diag(v)))
weighted <- lm(two_way, deaths, weights = pop)
types <- c("HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")
hc <- sapply(types, function(type) se(vcovHC(weighted, type = type))[2:3], simplify = FALSE)
hc$classical <- se(vcov(weighted))[2:3]
petersen <- lm(y ~ x, firms)
plain <- lm(mrate ~ legal + beertaxa, deaths)
robust <- function(...) unname(lm_robust(mrate ~ legal + beertaxa, deaths, ...)$std.error)
write_json(list(
  club = cases,
  weighted_hc = hc,
  two_way = list(
    CR0 = se(vcovCL(petersen, ~ firm + year, type = "HC0", cadjust = FALSE)),
    CR1 = se(vcovCL(petersen, ~ firm + year, type = "HC0")),
    CR1S = se(vcovCL(petersen, ~ firm + year))
  ),
  calls = list(
    vcovHC = se(vcovHC(plain)),
    vcovCL = se(vcovCL(plain, ~ state)),
    vcovCR_CR3 = se(as.matrix(vcovCR(plain, deaths$state, type = "CR3"))),
    lm_robust = robust(),
    lm_robust_weights = unname(lm_robust(mrate ~ legal + beertaxa, deaths, weights = pop)$std.error),
    lm_robust_clusters = unname(lm_robust(mrate ~ legal + beertaxa, deaths, clusters = state)$std.error),
    lm_robust_stata = unname(lm_robust(mrate ~ legal + beertaxa, deaths, clusters = state, se_type = "stata")$std.error),
    lm_robust_both = unname(lm_robust(mrate ~ legal + beertaxa, deaths, clusters = state, weights = pop)$std.error)
  )
), "panels.json", digits = NA, auto_unbox = TRUE, null = "null", pretty = TRUE)
