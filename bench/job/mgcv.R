# Rscript mgcv.R rows.csv family budget: fits the rows that are not held out and predicts the others.
# Prints the best time in seconds, and then the predictions.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
train <- rows[rows$held == 0, ]
test <- transform(rows[rows$held == 1, ], count = 1)
k <- min(100, nrow(unique(train[c("x", "y")])) %/% 3)

job <- function() {
  fit <- if (arguments[2] == "poisson") {
    bam(I(value * count) ~ s(x, y, bs = "ds", m = c(1, 0.5), k = k) + offset(log(count)),
        family = nb(), data = train, discrete = TRUE)
  } else {
    family <- switch(arguments[2], bernoulli = quasibinomial(), gamma = Gamma("log"),
                     tweedie = tw(), gaussian = gaussian())
    bam(value ~ s(x, y, bs = "ds", m = c(1, 0.5), k = k),
        family = family, weights = count, data = train, discrete = TRUE)
  }
  predict(fit, test, type = "response")
}

best <- Inf
end <- Sys.time() + as.numeric(arguments[3])
for (run in 1:50) {  # the first loads and compiles the code
  start <- Sys.time()
  predicted <- suppressWarnings(job())
  best <- min(best, as.numeric(Sys.time() - start, units = "secs"))
  if (run > 1 && Sys.time() > end) break
}
cat(best, predicted, sep = "\n")
