# Writes regressions.json and its data: the results of sandwich, clubSandwich and estimatr on real
# data. Run from this folder: Rscript regressions.R
#
# Data: mtcars, ChickWeight and LifeCycleSavings from R's datasets; PublicSchools from sandwich;
# Grunfeld and Fatalities from AER; and the two sets that the package ships.
suppressMessages({library(sandwich); library(clubSandwich); library(estimatr); library(jsonlite)})
data(PublicSchools); data("Grunfeld", "Fatalities", package = "AER")
set.seed(1)

shipped <- function(name) read.csv(paste0("../../fastsandwich/datasets/", name, ".csv"))
# Shuffled, so that no data set is sorted by cluster.
keep <- function(frame, name) {
  path <- paste0("data_", name, ".csv.gz")
  write.csv(frame[sample(nrow(frame)), ], gzfile(path), row.names = FALSE)
  read.csv(path)
}
sets <- list(
  cps1985 = shipped("cps1985"),
  caschools = shipped("caschools"),
  mtcars = keep(mtcars[c("mpg", "wt", "hp", "carb")], "mtcars"),
  chicks = keep(as.data.frame(ChickWeight), "chicks"),
  savings = keep(LifeCycleSavings, "savings"),
  spending = keep(transform(na.omit(PublicSchools), Income = Income / 1e4), "spending"),
  grunfeld = keep(Grunfeld, "grunfeld"),
  fatalities = keep(with(Fatalities, data.frame(rate = fatal / pop * 1e4, beertax, unemp, state)), "fatalities")
)

# `terms` limits the comparison to the slopes, whose names are the same in R and in Python.
results <- function(data, formula, terms, cluster = NULL, weights = NULL) {
  frame <- sets[[data]]
  frame$w <- if (is.null(weights)) 1 else frame[[weights]] / mean(frame[[weights]])
  f <- as.formula(formula)
  model <- if (is.null(weights)) lm(f, frame) else lm(f, frame, weights = w)
  row <- function(peer, vcov, se, dof = NULL) {
    list(peer = peer, data = data, formula = formula, terms = I(terms), cluster = cluster,
         weights = weights, vcov = vcov, coef = I(unname(coef(model)[terms])),
         se = I(unname(se)), dof = if (!is.null(dof)) I(unname(dof)))
  }
  errors <- function(v) sqrt(diag(v))[terms]
  club <- function(type, by, vcov = type) {
    tests <- coef_test(model, vcovCR(model, by, type = type), coefs = terms)
    row("clubSandwich", vcov, tests$SE, tests$df_Satt)
  }
  if (is.null(cluster)) {
    out <- lapply(c("HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"), function(type)
      row("sandwich", type, errors(vcovHC(model, type = type))))
    out <- c(out, list(row("lm", "classical", errors(vcov(model))),
                       row("estimatr", "HC2", lm_robust(f, frame, weights = w)$std.error[terms])))
    return(if (is.null(weights)) c(out, list(club("CR2", seq_len(nrow(frame)), "HC2"))) else out)
  }
  frame$by <- frame[[cluster]]
  robust <- if (is.null(weights)) lm_robust(f, frame, clusters = by) else
    lm_robust(f, frame, clusters = by, weights = w)
  # clubSandwich's CR3 needs I - P_ss to be invertible, which cluster dummies prevent.
  types <- c("CR0", "CR1", "CR1S", "CR2", if (!cluster %in% all.vars(f)) "CR3")
  c(lapply(types, club, by = frame$by),
    list(row("estimatr", "CR2", robust$std.error[terms], robust$df[terms]),
         row("sandwich", "CR1S", errors(vcovCL(model, frame$by, type = "HC1")))))
}

cases <- c(
  results("cps1985", "wage ~ education + female + ethnicity", c("education", "female")),
  results("cps1985", "log(wage) ~ education + experience", c("education", "experience"), "occupation"),
  results("caschools", "score ~ STR + english", c("STR", "english")),
  results("caschools", "score ~ STR + english", c("STR", "english"), weights = "students"),
  results("caschools", "score ~ STR + english", c("STR", "english"), "county"),
  results("caschools", "score ~ STR + english", c("STR", "english"), "county", "students"),
  results("mtcars", "mpg ~ wt + hp", c("wt", "hp")),
  results("mtcars", "mpg ~ wt + hp", c("wt", "hp"), "carb"),
  results("chicks", "weight ~ Time + Diet", c("Time", "Diet"), "Chick"),
  results("chicks", "weight ~ Time + factor(Chick)", "Time", "Chick"),
  results("savings", "sr ~ pop15 + pop75 + dpi + ddpi", c("pop15", "pop75", "dpi", "ddpi")),
  # Alaska's leverage is 0.65.
  results("spending", "Expenditure ~ Income + I(Income^2)", "Income"),
  results("grunfeld", "invest ~ value + capital", c("value", "capital"), "firm"),
  results("fatalities", "rate ~ beertax + unemp + state", c("beertax", "unemp"), "state")
)
lines <- vapply(cases, toJSON, "", auto_unbox = TRUE, digits = NA, null = "null")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "regressions.json")
