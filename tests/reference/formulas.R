# Writes formulas.json: lm's coefficients and sandwich's HC2 standard errors for formulas as R
# users write them, on the shipped CPS1985 data. Run from this folder.
suppressMessages({library(sandwich); library(jsonlite)})
d <- read.csv("../../fastsandwich/datasets/cps1985.csv")
d$years.school <- d$education
d$`job years` <- d$experience
d$lambda <- d$class <- d$C <- d$age
d$patchy <- ifelse(seq_len(nrow(d)) %% 7 == 0, NA, d$age)
formulas <- c(
  "log(wage) ~ education + experience + I(experience^2)",
  "wage ~ education * gender",
  "wage ~ factor(occupation) + union",
  "wage ~ as.factor(female) + sqrt(experience)",
  'wage ~ relevel(factor(sector), ref = "other") + age',
  "wage ~ poly(experience, 2, raw = TRUE)",
  "wage ~ poly(age, 3) + married",
  "wage ~ education + offset(0.1 * age)",
  "wage ~ I(age > 30 & education <= 12 | female == 1)",
  "wage ~ ifelse(age > 40, 1, 0) + abs(education - 12)",
  "wage ~ log(years.school) + log(`job years` + 1)",
  "wage ~ lambda + I(class^2) + log(C)",
  "wage ~ (education + age + female)^2",
  "wage ~ 0 + occupation + education",
  "wage ~ gender / education",
  "wage ~ scale(patchy) + education",
  "wage ~ I(patchy > 35) + I(-education^2 / 10)",
  'wage ~ I(occupation %in% c("sales", "office")) + I(age %% 10) + I(!(age > 50))',
  "I(wage * 40) ~ education + age:female - 1",
  "wage ~ ifelse(is.na(patchy), 0, patchy) + is.na(patchy)",
  "wage ~ I((age > 30) + (education > 12)) + log(age, 2) + pmin(experience, 10)",
  'wage ~ ifelse(age > 40, "old", "young") * sector'
)
write_json(sapply(formulas, function(text) {
  model <- lm(as.formula(text), d)
  list(n = nobs(model), coef = unname(coef(model)), se = unname(sqrt(diag(vcovHC(model, "HC2")))))
}, simplify = FALSE), "formulas.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
