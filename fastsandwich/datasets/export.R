# Writes the two data sets from R's AER package. Run `Rscript export.R` in this folder.
data("CPS1985", "CASchools", package = "AER")

CPS1985$female <- as.integer(CPS1985$gender == "female")
write.csv(CPS1985, "cps1985.csv", row.names = FALSE, quote = FALSE)

CASchools$score <- (CASchools$read + CASchools$math) / 2
CASchools$STR <- CASchools$students / CASchools$teachers
write.csv(CASchools, "caschools.csv", row.names = FALSE)
