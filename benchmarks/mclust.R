# Mclust with its defaults, on the rows of one file. It prints its seconds, and then those rows'
# labels, or the log densities of the rows of a second file.
suppressMessages(library(mclust))
files <- commandArgs(trailingOnly = TRUE)
rows <- lapply(files, function(file) as.matrix(read.table(file)))
set.seed(0)
seconds <- system.time(fit <- Mclust(rows[[1]], verbose = FALSE))[["elapsed"]]
if (length(rows) == 1) {
  cat(seconds, fit$classification)
} else {
  cat(seconds, dens(data = rows[[2]], modelName = fit$modelName, parameters = fit$parameters, logarithm = TRUE))
}
