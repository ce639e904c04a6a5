# Writes the made-up stock of tests/helpers/assessed_stock.py as FLR, SAM, WHAM and ASAP would. It needs base R alone.
years <- 2011:2016
t <- seq_along(years) - 1
by_age <- function(values, trend = 1 + 0 * t) `dimnames<-`(outer(trend, values), list(years, 1:4))
m <- by_age(c(0.4, 0.3, 0.2, 0.2))
mature <- by_age(c(0, 0.4, 0.9, 1))
weight <- by_age(c(0.1, 0.4, 0.9, 1.5), 1 + 0.02 * t)
trawl <- by_age(c(0.2, 0.7, 1, 1), 0.2 + 0.05 * t)
net <- by_age(c(0, 0.01, 0.05, 0.1))
kept <- by_age(c(0.2, 0.7, 1, 1))
f <- trawl + net
n <- by_age(c(9000, 5000, 2500, 1800))
for (y in 2:6) {
  left <- n[y - 1, ] * exp(-f[y - 1, ] - m[y - 1, ])
  n[y, ] <- c(c(0, 12000, 7000, 10000, 8000, 11000)[y], left[1:2], left[3] + left[4])
}
lived <- n * (1 - exp(-f - m)) / (f + m)
landed <- lived * (trawl * kept + net)
discarded <- lived * trawl * (1 - kept)
trawl_weight <- weight * (1.2 * kept + 0.8 * (1 - kept))
spawners <- n * exp(-0.25 * (f + m))
ssb <- rowSums(spawners * mature * weight)
catch <- rowSums(weight * (1.2 * landed + 0.8 * discarded))
stacked <- function(...) array(c(...), c(6, 4, ...length()))

setClass("FLQuant", representation("array", units = "character"))
quant <- function(values, units = "", ages = 1:4) {
  names <- list(age = ages, year = years, unit = "unique", season = "all", area = "unique", iter = "1")
  new("FLQuant", array(t(values), lengths(names, FALSE), names), units = units)
}
slots <- list(
  stock.n = quant(n, "NA"), harvest = quant(f, "f"), m = quant(m, "m"), mat = quant(mature),
  stock.wt = quant(weight, "kg"), catch.n = quant(landed + discarded, "1000"),
  catch.wt = quant(weight * (1.2 * landed + 0.8 * discarded) / (landed + discarded), "kg"),
  landings.n = quant(landed, "1000"), landings.wt = quant(1.2 * weight, "kg"),
  discards.n = quant(discarded, "1000"), discards.wt = quant(0.8 * weight, "kg"),
  harvest.spwn = quant(0.25), m.spwn = quant(0.25), catch = quant(catch, "t", "all"),
  range = c(min = 1, max = 4, plusgroup = 4, minfbar = 2, maxfbar = 3)
)
setClass("FLStock", do.call(representation, lapply(slots, class)))
dab <- do.call(new, c("FLStock", slots))
saveRDS(dab, "flstock.rds", compress = "bzip2", version = 2)
sole <- dab
sole@stock.n <- quant(2 * n, "thousands")
stocks <- list(dab = dab, sole = sole)
save(stocks, file = "flstocks.RData", compress = "xz")

# A fit carries code, which must be passed over and never run.
hidden <- new.env(parent = emptyenv())
delayedAssign("promise", file.create("code-was-run"), baseenv(), hidden)
hidden$itself <- hidden
code <- compiler::cmpfun(function(x = 1i) if (x > 0) file.create("code-was-run") else stats::sd(as.raw(1)))
fit <- structure(class = "sam", list(
  obj = list(fn = code, env = hidden, pointer = new("externalptr"), call = quote(sum(a, b = 2))),
  conf = list(minAge = 1, fbarRange = 2:3, keyLogFsta = rbind(c(0:2, 2), -1, c(-1, 3:5))),
  pl = list(logN = log(t(n)), logF = log(rbind(t(trawl[, 1:3]), t(net[, 2:4])))),
  sdrep = list(value = setNames(log(c(ssb, catch)), rep(c("logssb", "logCatch"), each = 6))),
  data = structure(fleetNames = c("Trawl", "Survey", "Gill net"), list(
    years = years, fleetTypes = c(0, 2, 0), natMor = m, propMat = mature, stockMeanWeight = weight,
    catchMeanWeight = stacked(trawl_weight, 1.2 * weight), landFrac = stacked(kept, kept^0),
    landMeanWeight = stacked(1.2 * weight, 1.2 * weight), disMeanWeight = stacked(0.8 * weight, weight),
    propF = stacked(0.25 + 0 * m, 0.25 + 0 * m), propM = 0.25 + 0 * m
  ))
))
save(fit, file = "sam.RData")

in_front <- function(...) aperm(stacked(...), c(3, 1, 2))
shaped <- function(values, ...) array(values, c(..., 6, 4))
wham <- list(years = years, ages.lab = c(1:3, "4+"), input = list(data = list(
  n_regions = 1, n_seasons = 1, mature = shaped(mature, 1), fracyr_SSB = matrix(0.25, 6), Fbar_ages = 2:3,
  waa = in_front(weight, trawl_weight, 1.2 * weight), waa_pointer_ssb = 1, waa_pointer_fleets = 2:3
)), rep = list(
  NAA = shaped(n, 1, 1), MAA = shaped(m, 1, 1), FAA = in_front(trawl, net), SSB = matrix(ssb),
  pred_catch = cbind(rowSums(lived * trawl * trawl_weight), rowSums(lived * net * 1.2 * weight)),
  log_FXSPR_static = log(0.21)
))
saveRDS(wham, "wham.rds")
regions <- wham
regions$input$data$n_regions <- 2
regions$rep$NAA <- array(in_front(0.7 * n, 0.3 * n), c(1, 2, 6, 4))
regions$rep$annual_Ps <- array(outer(exp(-f - m), c(0.9, 0.2, 0.1, 0.8)), c(1, 6, 4, 2, 2))
regions$rep$NAA_spawn <- shaped(spawners, 1)
regions$rep$pred_stock_CAA <- array(in_front(lived * trawl, lived * net), c(2, 1, 6, 4))
saveRDS(regions, "wham-regions.rds")
old <- wham
old$input$data[c("n_regions", "n_seasons", "mature", "fracyr_SSB")] <- list(NULL, NULL, mature, rep(0.25, 6))
old$rep[c("NAA", "MAA", "FAA", "SSB")] <- list(n, m, aperm(stacked(trawl, net), c(1, 3, 2)), ssb)
saveRDS(old, "wham-old.rds")

dput(file = "asap.rdat", list(
  parms = list(styr = 2011, nfleets = 2),
  options = list(isfecund = 0, frac.yr.spawn = 0.25, Freport.agemin = 2, Freport.agemax = 3),
  N.age = n, M.age = m, maturity = mature, SSB = unname(ssb), Fref = list(F40 = 0.21),
  fleet.FAA = list(
    FAA.directed.fleet1 = trawl * kept, FAA.discarded.fleet1 = trawl * (1 - kept),
    FAA.directed.fleet2 = net, FAA.discarded.fleet2 = 0 * net
  ),
  WAA.mats = list(
    WAA.ssb = weight, WAA.jan1 = 0.9 * weight, WAA.catch.fleet1 = 1.2 * weight,
    WAA.discard.fleet1 = 0.8 * weight, WAA.catch.fleet2 = 1.2 * weight
  ),
  catch.pred = rbind(rowSums(landed * 1.2 * weight), 0), discard.pred = rbind(rowSums(discarded * 0.8 * weight), 0)
))
