// Connects the menus of replicate, years and scenario, and draws the page at first and after each change.
// This script comes last, and relies on all the others.

/** Reads the menus into `view`, and draws every chart, map and list of events again. */
function redraw() {
  view.replicate = byId("replicate").value;
  view.from = Number(byId("from").value);
  view.to = Number(byId("to").value);
  view.scenario = Number(byId("scenario").value);
  const scenario = data.scenarios[view.scenario];
  showCaptions(scenario);
  showLineCharts(byId("charts"), data.charts, { seriesInLegend: false });
  showEffortBars(byId("bars"));
  if (data.maps) resetMaps();
  showLineCharts(byId("management-charts"), scenario.charts);
  showEvents();
  showTimeline();
}

/** Says which replicates and scenario are shown, and makes the legend of scenarios that the charts share. */
function showCaptions(scenario) {
  if (view.replicate === "") {
    const hasOneBand = data.scenarios.length > MAX_BANDS;
    const bands = hasOneBand ? `The band, for “${scenario.name}”, holds` : "Bands hold";
    byId("shown").textContent = `Lines are medians. ${bands} nine replicates of ten.`;
  } else if (hasSeveralReplicates()) {
    byId("shown").textContent = `Replicate ${view.replicate} alone.`;
  }
  const isComparison = data.scenarios.length > 1;
  for (const suffix of document.querySelectorAll(".of-scenario")) {
    suffix.textContent = isComparison ? ` under “${scenario.name}”` : "";
  }
  const entries = data.scenarios.map(({ name }, index) => [seriesStyle({ colour: index }), name]);
  byId("key").replaceChildren(legend(isComparison ? entries : []));
}

/** Fills a menu with the years of the run. */
function fillYearMenu(menu, selectedYear) {
  for (const year of range(FIRST_YEAR, LAST_YEAR)) {
    menu.append(new Option(year, year, false, year === selectedYear));
  }
}

byId("controls").onchange = ({ target }) => {
  const areYearsReversed = Number(byId("from").value) > Number(byId("to").value);
  if (areYearsReversed) byId("from").value = byId("to").value = target.value;
  // The page keeps its height while it is redrawn, or the reader would lose their place.
  document.body.style.minHeight = `${document.body.offsetHeight}px`;
  const scrollBefore = scrollY;
  redraw();
  scrollTo(scrollX, scrollBefore);
  document.body.style.minHeight = "";
};

let lastWidth = innerWidth;
addEventListener("resize", () => {
  if (innerWidth === lastWidth) return;
  lastWidth = innerWidth;
  if (!matchMedia("print").matches) redraw();
});

fillYearMenu(byId("from"), FIRST_YEAR);
fillYearMenu(byId("to"), LAST_YEAR);
redraw();
