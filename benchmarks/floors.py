"""The floors that limanda is timed against: the same models as bare NumPy loops, with no events or log."""

import numpy as np

YEARS = 50
MAX_EFFORT = 4.0
SIGMA = 0.5
A, B = 1.2e6, 9e4
TARGET = 9e4

# A made-up flatfish of ten ages.
NUMBERS = np.array([1.1e6, 1.3e6, 7e5, 4e5, 4.5e5, 3e5, 2.2e5, 2e5, 1.6e5, 4.5e5])
NATURAL = np.full(10, 0.1)
WEIGHT = np.array([0.03, 0.07, 0.12, 0.2, 0.27, 0.33, 0.38, 0.44, 0.48, 0.52])
MATURITY = np.array([0, 0.4, 0.7, 1, 1, 1, 1, 1, 1, 1])
SELECTIVITY = np.array([0.5, 0.9, 1.2, 1.2, 1, 0.7, 0.45, 0.25, 0.15, 0.15])
LANDED = np.array([0, 0.05, 0.25, 0.6, 0.8, 0.9, 0.95, 1, 1, 1])


def ten_ages(workload, deviations):
    """Simulate the stock of ten ages, and return its spawning biomass by year and replicate.

    `workload` is "fixed effort", "catch target" or "harvest rule". `deviations`, by year and replicate,
    multiply the recruits of each following year.
    """
    replicates = deviations.shape[1]
    numbers = np.tile(NUMBERS, (replicates, 1))
    spawner_weight = WEIGHT * MATURITY
    ssb = np.empty((YEARS, replicates))
    for year in range(YEARS):
        ssb[year] = numbers @ spawner_weight
        effort = np.full((replicates, 1), 0.3)
        if workload != "fixed effort":
            target = TARGET
            if workload == "harvest rule" and year:
                target = 1.5e5 * np.clip((ssb[year - 1] - 2e5) / 6e5, 0.01, 1)
            effort = _effort_for(target, numbers * WEIGHT * SELECTIVITY)
        survivors = numbers * np.exp(-(effort * SELECTIVITY + NATURAL))
        numbers[:, 1:] = survivors[:, :-1]
        numbers[:, -1] += survivors[:, -1]
        numbers[:, 0] = A * ssb[year] / (B + ssb[year]) * deviations[year]
    return ssb


def _effort_for(target, available):
    """Return the effort in each replicate that catches `target` tonnes, by Newton's method."""
    effort = np.zeros((len(available), 1))
    for _ in range(50):
        total = effort * SELECTIVITY + NATURAL
        alive = np.exp(-total)
        mean = (1 - alive) / total
        miss = (available * mean * effort).sum(1) - target
        if np.all((np.abs(miss) <= 1e-9 * target) | (effort[:, 0] == MAX_EFFORT)):
            break
        slope = (available * (mean + effort * SELECTIVITY * (alive - mean) / total)).sum(1)
        effort = np.minimum(effort - (miss / slope)[:, None], MAX_EFFORT)
    return effort


def flounder(scenario, steps=200):
    """Return the yearly landings of the `yellowtail` scenario, by midpoint steps of 1 / `steps` of a year."""
    stock, fleet = scenario.stocks["yellowtail"], scenario.fleets["trawl"]
    growth, factors = stock.growth, np.array(stock.growth.size_factors)
    numbers, length = np.outer(stock.numbers, growth.size_classes), np.outer(growth.lengths, factors)
    natural, k = np.array(stock.natural_mortality)[:, None], np.array(growth.k)[:, None]
    largest, landings, dt = np.array(growth.max_lengths), [], 1 / steps
    for year in range(scenario.years[0], scenario.years[1] + 1):
        anomaly, landed = scenario.environment["temperature"][str(year)] - 10.11, 0.0
        for step in range(steps):
            quarter = 4 * step // steps
            if step == round(0.4 * steps):
                eggs = (numbers * np.clip(0.00707 * length - 1.821, 0, 1) * 0.725e-6 * length**4.69).sum() / 2
            shrink = np.exp(-k * growth.seasons[quarter] * max(0, 1 - 0.466 * anomaly) * dt / 2)
            middle = largest + (length - largest) * shrink
            length = largest + (middle - largest) * shrink
            fishing = 1.68e-4 * fleet.effort * fleet.seasons[quarter] * np.clip((middle - 250) / 80, 0, 1)
            deaths = numbers * -np.expm1(-(fishing + natural) * dt)
            caught = deaths * fishing / (fishing + natural)
            landed += (caught * np.clip((middle - 300) / 50, 0, 1) * 0.233e-8 * middle**3.233).sum()
            numbers = numbers - deaths
        landings.append(landed)
        recruits = max(5000, 5.8e-6 * eggs * (1 - 0.68 * anomaly))
        numbers = np.vstack([recruits * np.array(growth.size_classes), numbers[:-1]])
        length = np.vstack([160 * factors, length[:-1]])
    return np.array(landings)
