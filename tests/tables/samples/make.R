# Write fable's samples with the real tool: `Rscript make.R`, in this folder. The history is simulated.
library(fable)
library(tsibble)
library(dplyr)

set.seed(1)
quarters <- yearquarter("2013 Q1") + 0:19
trips <- tsibble(
  Quarter = rep(quarters, 2), State = rep(c("North", "South"), each = 20),
  Trips = round(rnorm(40, rep(c(600, 1100), each = 20), 60)), index = Quarter, key = State
)
totals <- aggregate_key(trips, State, Trips = sum(Trips))
forecasts <- forecast(model(totals, snaive = SNAIVE(Trips)), h = 2)
write.csv(forecasts, "fable_write_csv.csv")
readr::write_csv(forecasts, "fable_readr.csv")
write.csv(unpack_hilo(hilo(forecasts, 80), "80%"), "fable_hilo.csv", row.names = FALSE)
write.csv(forecast(model(totals, snaive = SNAIVE(log(Trips))), h = 2), "fable_log.csv")
