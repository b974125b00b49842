# Writes the small files of R, SPSS and SAS that tests/test_formats.py reads. Needs haven and bit64.
# Run it from this folder.
library(haven)
dir.create("files", showWarnings = FALSE)
setwd("files")

pay <- data.frame(
  town = c("M\u00e1laga", "None", NA, "\u0141\u00f3d\u017a"),
  pay = c(1234.5, 20000.25, NA, -7.75),
  n = 1:4
)
saveRDS(pay, "pay.rds")
saveRDS(tibble::as_tibble(pay), "pay_xz_version2.rds", compress = "xz", version = 2)
note <- "not a table"
save(pay, note, file = "pay.RData")
labelled_pay <- transform(pay, n = labelled(n, c(one = 1L, two = 2L)))
write_sav(transform(labelled_pay, town = ifelse(is.na(town), "", town)), "pay.sav")
write_xpt(pay, "pay.xpt")
suppressWarnings(write_sas(pay, "pay.sas7bdat"))

types <- data.frame(
  size = factor(c("small", NA, "large"), levels = c("small", "medium", "large")),
  grade = ordered(c("b", "a", "b"), levels = c("b", "a")),
  flag = c(TRUE, NA, FALSE),
  count = c(1L, NA, 3L),
  day = as.Date(c("2020-02-29", NA, "1950-01-01")),
  id = bit64::as.integer64(c("202400000000000001", NA, "202400000000000002"))
)
types$answer <- labelled_spss(c(1, 9, 98), c(refused = 9), na_values = 9, na_range = c(90, 99))
types$z <- scale(c(1, 2, 3))
types$several <- list(1, 1:2, "a")
save(types, pay, file = "two.RData")
write_sav(types[c("answer", "day")], "declared.sav")
