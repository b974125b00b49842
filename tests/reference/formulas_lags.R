# Writes formulas_lags.csv: an unbalanced, shuffled panel with gaps and missing values, and plm's
# lags, leads and differences of it. Run from this folder.
suppressMessages(library(plm))
set.seed(13)
d <- expand.grid(year = 2001:2012, firm = c("a", "b", "c", "d", "e", "f", "g"))
d <- d[runif(nrow(d)) < 0.8 & !(d$year == 2006) & !(d$firm == "c" & d$year < 2005), ]
d$x <- replace(round(rnorm(nrow(d)), 2), sample(nrow(d), 3), NA)
d$y <- round(rnorm(nrow(d)), 2)
p <- pdata.frame(d, index = c("firm", "year"))
for (term in c("lag(x)", "lag(x, 2)", "lag(x, -1)", "lead(x)", "lead(x, 3)", "diff(x)",
               "diff(x, 2)", "lag(diff(x))", "diff(exp(x))", "abs(lag(x, 2))")) {
  d[[term]] <- signif(as.numeric(eval(str2lang(term), list(x = p$x))), 12)
}
write.csv(d[sample(nrow(d)), ], "formulas_lags.csv", row.names = FALSE, na = "")
