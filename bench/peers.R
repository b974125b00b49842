# Times one R peer. Arguments: peer, seconds to repeat for, formula, data file, column names.
# Prints "ready" once loaded and warm, then the median seconds and the slopes' results.
args <- commandArgs(trailingOnly = TRUE)
f <- as.formula(args[3])
columns <- args[-(1:4)]
values <- readBin(args[4], "double", file.size(args[4]) / 8)
data <- as.data.frame(matrix(values, ncol = length(columns), dimnames = list(NULL, columns)))
slopes <- grep("^x", columns, value = TRUE)
set.seed(1)

club <- function(model, cluster) {
  v <- clubSandwich::vcovCR(model, cluster = cluster, type = "CR2")
  table <- clubSandwich::conf_int(model, v, coefs = slopes)
  c(table$beta, table$SE, table$df)
}
peer <- switch(args[1],
  sandwich = function(d) {
    model <- lm(f, d)
    v <- sandwich::vcovHC(model, type = "HC2")
    lmtest::coefci(model, vcov. = v)
    c(coef(model)[slopes], sqrt(diag(v))[slopes])
  },
  vcovBS = function(d) {
    v <- sandwich::vcovBS(lm(f, d), cluster = d$g, R = 999, type = "wild")
    sqrt(diag(v))[slopes]
  },
  clubSandwich = function(d) club(lm(f, d), d$g),
  plm = function(d) {
    environment(f) <- environment()  # clubSandwich looks for the data beside the formula
    club(plm::plm(f, d, index = c("firm", "year"), effect = "twoways", model = "within"), d$g)
  },
  estimatr = function(d) {
    model <- if (is.null(d$firm)) estimatr::lm_robust(f, d, clusters = g) else
      estimatr::lm_robust(f, d, clusters = g, fixed_effects = ~ firm + year)
    c(coef(model)[slopes], model$std.error[slopes], model$df[slopes])
  }
)

for (warm_up in 1:2) peer(head(data, if (grepl("factor", args[3])) 2000 else 200))  # R compiles a function on its second call
cat("ready\n")
flush(stdout())
times <- c()
while (sum(times) < as.numeric(args[2])) {
  start <- Sys.time()
  answer <- peer(data)
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf("%.17g", c(median(times), answer)), "\n")
