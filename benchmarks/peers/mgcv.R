# Rscript mgcv.R TABLE CORES, where TABLE has the columns y, t, cell, unit and subject.
# Prints the seconds of the fit alone, mgcv's version and the BLAS, on the last line.
if (!requireNamespace("mgcv", quietly = TRUE)) quit(status = 3)
library(mgcv)
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], colClasses = c(cell = "factor", unit = "factor", subject = "factor"))
terms <- c(
  if (nlevels(data$cell) > 1) c("cell", "s(t, by = cell)") else "s(t)",
  if (nlevels(data$subject) > 1) 's(t, subject, bs = "fs", m = 1)',
  's(t, unit, bs = "fs", m = 1)'
)
model <- reformulate(terms, "y")
took <- system.time(bam(model, data = data, discrete = TRUE, nthreads = as.integer(arguments[2])))
cat("\n", took[["elapsed"]], "|", format(packageVersion("mgcv")), "|", extSoftVersion()[["BLAS"]], sep = "")
