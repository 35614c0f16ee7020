# Rscript peers.R rows.csv package budget: fits the rows that are not held out and predicts the
# others. Prints the best time of a fit in seconds, and then the predicted rates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[2], character.only = TRUE))
rows <- read.csv(arguments[1])
rows <- transform(rows, area = factor(area), period = factor(t), all = 1, age = t - mean(t))
train <- rows[rows$held == 0, ]
test <- transform(rows[rows$held == 1, ], population = 1)
k <- c(space = min(30, nlevels(rows$area) - 1), time = min(10, length(unique(train$t)) - 1))

fit <- function() {
  if (arguments[2] == "glmmTMB") {
    glmmTMB(count ~ (1 | area) + ar1(period + 0 | all) + ar1(period + 0 | area) +
              offset(log(population)), family = poisson, data = train)
  } else {
    bam(count ~ s(t, k = k[["time"]]) + s(x, y, bs = "ds", m = c(1, 0.5), k = k[["space"]]) +
          ti(x, y, t, d = c(2, 1), bs = c("tp", "cr"), k = pmin(k, c(15, 5))) +
          s(area, bs = "re") + s(area, age, bs = "re") + offset(log(population)),
        family = poisson, data = train, discrete = TRUE)
  }
}

best <- Inf
end <- Sys.time() + as.numeric(arguments[3])
for (run in 1:50) {  # the first loads and compiles the code
  start <- Sys.time()
  model <- suppressWarnings(fit())
  best <- min(best, as.numeric(Sys.time() - start, units = "secs"))
  if (run > 1 && Sys.time() > end) break
}
cat(best, predict(model, test, type = "response"), sep = "\n")
