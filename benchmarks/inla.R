# One fit for inla.py: Rscript inla.R FOLDER FAMILY. It reads and writes files in FOLDER.
suppressPackageStartupMessages(library(INLA))
arguments <- commandArgs(trailingOnly = TRUE)
if (nzchar(Sys.getenv("INLA_PROGRAM"))) inla.setOption(inla.call = Sys.getenv("INLA_PROGRAM"))
setwd(arguments[1])
family <- arguments[2]
table <- read.csv("table.csv")

# gmrfcore's defaults: PCPrecision(1, 0.05), a uniform share, and a flat intercept (as INLA's is).
precision <- list(prec = list(prior = "pc.prec", param = c(1, 0.05)))
share <- list(phi = list(prior = "logitbeta", param = c(1, 1)))

bym2 <- function() {
  cases ~ f(area, model = "bym2", graph = "areas.graph", hyper = c(precision, share))
}

# The interaction sums to zero over each area and each period. One of those sums is redundant.
type_four <- function() {
  n <- max(table$area)
  m <- max(table$period)
  adjacency <- inla.graph2matrix("areas.graph") # its unit diagonal cancels in the Laplacian
  scaled <- function(Q) inla.scale.model(Q, list(A = matrix(1, 1, nrow(Q)), e = 0))
  space <- scaled(Diagonal(x = rowSums(adjacency)) - adjacency)
  time <- scaled(crossprod(diff(Diagonal(m))))
  sums <- rbind(diag(n) %x% t(rep(1, m)), t(rep(1, n)) %x% diag(m))[-1, ]
  cases ~ f(area, model = "besag", graph = "areas.graph", scale.model = TRUE, hyper = precision) +
    f(period, model = "rw1", scale.model = TRUE, hyper = precision) +
    f(cell, model = "generic0", Cmatrix = kronecker(space, time), hyper = precision,
      extraconstr = list(A = sums, e = rep(0, nrow(sums))))
}

fit <- function(formula, table) {
  inla(formula, family, data = table, num.threads = "1:1", control.predictor = list(link = 1),
       E = if (family == "poisson") expected, Ntrials = if (family == "binomial") expected)
}

# R loads much of the package at the first call. That is part of its start, so it is not timed.
invisible(fit(cases ~ f(area), head(table, 20)))
seconds <- system.time({
  result <- fit(if (is.null(table$period)) bym2() else type_four(), table)
})
program <- seconds[["user.child"]] + seconds[["sys.child"]]
log_precision <- result$internal.marginals.hyperpar[["Log precision for area"]]

tails <- result$summary.fitted.values[c("0.025quant", "0.975quant")]
write.csv(row.names = FALSE, file = "risks.csv", tails)
write.csv(row.names = FALSE, file = "fit.csv", data.frame(
  seconds = seconds[["user.self"]] + seconds[["sys.self"]] + program,
  program = program,
  sd = exp(-inla.qmarginal(0.5, log_precision) / 2)
))
