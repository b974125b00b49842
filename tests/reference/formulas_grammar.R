# Writes formulas_grammar.csv, a small frame, and formulas_grammar.json: what lm makes of 400
# formulas from a seeded grammar. Run from this folder.
#
# A fit is stored as its dropped rows, its rank, and the inner products of its fitted values with
# two fixed vectors. Where one of the differences in docs/formulas.md changes the fit, `differences`
# names it, and `documented` holds the fit that the page describes.
suppressMessages(library(jsonlite))
set.seed(2026)
n <- 120
with_gaps <- function(values) replace(values, sample(n, 6), NA)
d <- data.frame(
  y = with_gaps(round(rnorm(n), 2)), x = round(rnorm(n), 2), z = with_gaps(round(rnorm(n), 2)),
  v = round(runif(n, 0.5, 3), 2), k = sample(-7:9, n, TRUE), g = with_gaps(sample(4, n, TRUE)),
  year = sample(1985:2014, n, TRUE), s = with_gaps(sample(c("a", "b", "c"), n, TRUE)),
  h = sample(c("p", "q"), n, TRUE), b = runif(n) < 0.5, m = with_gaps(runif(n) < 0.5)
)
write.csv(d, "formulas_grammar.csv", row.names = FALSE, quote = FALSE, na = "")

# Each {name} stands for one of that rule's alternatives. Operands get no brackets of their own,
# so that precedence decides. Past a depth, a rule takes one of its first `plain` alternatives.
rule <- function(plain, nested = NULL) list(plain = plain, all = c(plain, nested))
grammar <- list(
  column = rule(c("x", "z", "v", "k")),
  whole = rule(c("k", "g", "year"), c("-k", "k^2", "(k + g)", "2*k", "year - 3")),
  number = rule(c("{column}", "{column}", "2*{column}"), c(
    "{number} + {number}", "{number} - {number}", "{number}*{number}", "{number}/v", "-{number}",
    "({number})^2", "-{column}^2", "v^-1", "2^v^0.5", "({number})", "{whole} %% 3",
    "10*{whole}%/%10", "{number}*{whole} %% 4", "{whole} %/% 2 %% 3", "{number}*g %in% c(1, 3)",
    "({logical})", "(({logical}) + ({logical}))", "{call}", "{call}"
  )),
  call = rule(c("log(v)", "log(v, 2)", "sqrt(v)", "exp(x)", "sqrt(z)", "log(v, base = 10)"), c(
    "abs({number})", "pmax({number}, {column}, {column})", "pmin({number}, 0)", "sign(k)",
    "pmax(z, {column}, na.rm = TRUE)", "ifelse({logical}, {number}, {number})", "floor(v*{column})",
    "ifelse({logical}, 0, {logical})", "ifelse(is.na(z), 0, z)", "as.numeric({logical})",
    "round(x, digits = 0)", "ceiling(x)", "as.integer(3*x)", "tanh({number})", "log1p(v)",
    "as.numeric(factor(s))", "abs(x - mean(z, na.rm = TRUE))", "ifelse({logical}, NA, x)"
  )),
  logical = rule(c("b", "m", "x > 0", "z <= 0.305", "s == 'a'", "g != 2", "is.na(z)"), c(
    "{logical} & {logical}", "{logical} | {logical}", "!{logical}", "({logical})",
    "{logical} | {logical} & {logical}", "{number} > 0.1234", "s %in% c('a', 'c')",
    "!g %in% c(2, NA)", "year %in% 1990:2001", "k %in% -2:3", "k + 1 %in% c(1, 2) > 2",
    "g %in% (2*c(1, 2))", "is.na(z) & g < 4", "m == TRUE"
  )),
  category = rule(c(
    "s", "h", "factor(g)", "as.factor(k %% 3)", "factor(10*year%/%10)", "factor(g, levels = 3:1)",
    "relevel(factor(s), ref = 'b')", "ifelse({logical}, 'yes', 'no')", "factor({logical})"
  )),
  variable = rule(c(
    "{column}", "{column}", "{category}", "{category}", "b", "m", "I({number})", "I({number})",
    "I({logical})", "{call}", "{call}", "poly(x, 2)", "poly(k, 2, raw = TRUE)", "scale({number})"
  )),
  terms = rule(c("{variable}"), c(
    "{terms} + {terms}", "{terms} + {terms}", "{variable}:{variable}", "{variable}*{variable}",
    "{variable}/{variable}", "({terms})/{column}", "I({logical})/{column}", "({terms})",
    "{column} %in% {category}", "{column}*{column} %in% h", "({terms} + {variable})^2",
    "({terms}):{column}", "h/({terms})", "x*v*h - x:v:h", "{terms} - {column}", "({terms} - 1)",
    "(0 + {terms})", "{terms} + offset({number})", "x + v:h^2"
  )),
  formula = rule(paste(c("y", "y", "y", "I(y + {number})", "exp(y)"), "~", rep(c(
    "{terms} + {terms}", "{terms} + {terms}", "{terms} + {terms}", "{terms}", "{terms} - 1",
    "-1 + {terms}", "0 + {terms} + 1", "{terms} + 0", "{terms} - 0"
  ), each = 5)))
)
draw <- function(name, depth = 0) {
  text <- sample(if (depth < 5) grammar[[name]]$all else grammar[[name]]$plain, 1)
  while ((at <- regexpr("\\{\\w+\\}", text)) > 0) {
    inner <- gsub("[{}]", "", regmatches(text, at))
    regmatches(text, at) <- draw(inner, depth + if (inner == "terms") 2 else 1)
  }
  text
}

# The variables on the outer side of a / or an %in%.
nesting <- function(e) {
  operators <- c("+", "-", "*", "/", ":", "^", "(", "%in%")
  if (!is.call(e) || !as.character(e[[1]]) %in% operators) return(character())
  outer <- switch(as.character(e[[1]]), "/" = e[[2]], "%in%" = e[[3]])
  own <- if (!is.null(outer)) used(terms(as.formula(call("~", outer))))
  c(own, unlist(lapply(as.list(e)[-1], nesting)))
}
used <- function(layout) {
  factors <- attr(layout, "factors")
  if (length(factors)) rownames(factors)[rowSums(factors) > 0]
}

summarise <- function(rows, model) list(
  dropped = I(setdiff(seq_len(n), rows) - 1), rank = model$rank,
  products = c(sum(model$fitted.values * cos(rows)), sum(model$fitted.values * sqrt(rows)))
)

# lm's fit, but for some of the documented differences.
fit <- function(formula, differences = NULL) {
  layout <- terms(formula)
  frame <- model.frame(layout, d, na.action = na.pass)
  names(frame) <- if (length(attr(layout, "factors"))) rownames(attr(layout, "factors"))
  needed <- seq_along(frame)
  if ("subtracted" %in% differences) {
    needed <- c(1, attr(layout, "offset"), match(used(layout), names(frame)))
  }
  rows <- which(complete.cases(frame[needed]))
  frame <- frame[rows, , drop = FALSE]
  if ("logical" %in% differences) {
    plain <- setdiff(names(frame)[sapply(frame, is.logical)], nesting(formula[[3]]))
    frame[plain] <- lapply(frame[plain], as.numeric)
  }
  x <- model.matrix(layout, frame)
  if ("margins" %in% differences) {
    attr(layout, "factors")[attr(layout, "factors") > 0] <- 2L
    x <- model.matrix(layout, frame)
  }
  summarise(rows, lm.fit(x, frame[[1]], offset = c(model.offset(frame))))
}

same <- function(a, b) isTRUE(all.equal(a, b))
describe <- function(text) {
  formula <- as.formula(text)
  model <- lm(formula, d)
  # A nearly exact fit says little about the design.
  stopifnot(model$rank > 0, model$df.residual > 20)
  result <- list(lm = summarise(as.integer(names(model$residuals)), model))
  stopifnot(same(result$lm, fit(formula)))
  known <- c("logical", "margins", "subtracted")
  documented <- fit(formula, known)
  if (same(result$lm, documented)) return(result)
  matter <- Filter(function(one) !same(result$lm, fit(formula, one)), known)
  c(result, list(differences = I(matter), documented = documented))
}

results <- list()
while (length(results) < 400) {
  text <- draw("formula")
  results[[text]] <- tryCatch(suppressWarnings(describe(text)), error = function(e) NULL)
}
lines <- sapply(results, toJSON, auto_unbox = TRUE, digits = I(11))
keys <- sapply(names(results), toJSON, auto_unbox = TRUE)
writeLines(c("{", paste0(keys, ":", lines, collapse = ",\n"), "}"), "formulas_grammar.json")
