// Draws the line charts by year, from charts.py, and the stacked bars of effort by area, from places.py.
// Relies on drawing.js. Every list of values has an entry for each year of the run.
const THRESHOLD_STYLES = {
  limit: { stroke: "#222", "stroke-dasharray": "6 4" },
  trigger: { stroke: "#222", "stroke-dasharray": "1.5 3" },
};
const DASHES = ["", "7 3", "2 3", "8 3 2 3"];
const DOTS_STYLE = { "stroke-width": 6, "stroke-linecap": "round", "stroke-dasharray": "0 12" };
/** With more series than this, only the chosen scenario gets its 90% band. */
const MAX_BANDS = 3;

/** Gives the SVG attributes of a series. Each time that the palette repeats, the dashes change. */
function seriesStyle(series) {
  const dashes = DASHES[Math.floor(series.colour / data.colours.length) % DASHES.length];
  const stroke = colour(series.colour);
  const style = { stroke, "stroke-width": 2, "stroke-dasharray": dashes, fill: "none" };
  return series.look === "dots" ? { ...style, ...DOTS_STYLE } : style;
}

/** Splits the chosen years into unbroken spans that have values. */
function spansWithValues(values) {
  const spans = [[]];
  for (const year of range(view.from, view.to)) {
    const isMissing = (values[year - FIRST_YEAR] ?? null) === null;
    if (isMissing) spans.push([]);
    else spans.at(-1).push(year);
  }
  return spans.filter((years) => years.length);
}

/** Draws a chart's medians and bands, or one replicate's lines, with its thresholds, legend and note. */
function drawLineChart(figure, chart, { replicate = view.replicate, seriesInLegend = true, maxHeight } = {}) {
  const showsAll = replicate === "";
  const valuesOf = (series) => (showsAll ? series.middle : series.alone[replicate]);
  const hasBand = (series) => chart.series.length <= MAX_BANDS || series.colour === view.scenario;
  const bandedSeries = showsAll ? chart.series.filter(hasBand) : [];
  const inChosenYears = (values) => values.slice(view.from - FIRST_YEAR, view.to + 1 - FIRST_YEAR);
  const maxValue = largest([
    ...chart.series.flatMap((series) => inChosenYears(valuesOf(series))),
    ...bandedSeries.flatMap((series) => inChosenYears(series.high)),
    ...chart.levels.map(([, value]) => value),
  ]);

  /** Lists each series' value in a year, largest first. */
  function tooltipForYear(year) {
    const index = year - FIRST_YEAR;
    const valueOf = (series) => valuesOf(series)[index];
    const withValue = chart.series.filter((series) => valueOf(series) !== null);
    withValue.sort((a, b) => valueOf(b) - valueOf(a));
    return withValue.map((series) => {
      const low = series.low[index];
      const high = series.high[index];
      let text = `${series.label}: ${formatNumber(valueOf(series))} ${chart.unit}`;
      if (showsAll && low !== high) text += ` (${formatNumber(low)} to ${formatNumber(high)})`;
      return [swatch(seriesStyle(series)), text];
    });
  }
  const { canvas, x, y } = addAxes(figure, maxValue, tooltipForYear, maxHeight);

  /** Gives a point in the middle of each year or, for steps, one at each end of the year. */
  function pointsOf(series, values, years) {
    const offsets = series.look === "steps" ? [0, 1] : [0.5];
    return years.flatMap((year) => offsets.map((offset) => [x(year + offset), y(values[year - FIRST_YEAR])]));
  }

  for (const series of bandedSeries) {
    for (const years of spansWithValues(series.middle)) {
      const lowerEdge = pointsOf(series, series.low, years);
      const outline = [...pointsOf(series, series.high, years), ...lowerEdge.reverse()];
      canvas.append(svg("path", { d: `M${outline.join("L")}Z`, fill: colour(series.colour), opacity: 0.14 }));
    }
  }
  for (const [, value, kind] of chart.levels) {
    const line = `M${x(view.from)},${y(value)}H${x(view.to + 1)}`;
    canvas.append(svg("path", { d: line, ...THRESHOLD_STYLES[kind] }));
  }
  for (const series of chart.series) {
    for (const years of spansWithValues(valuesOf(series))) {
      const points = pointsOf(series, valuesOf(series), years);
      if (series.look === "dots" || points.length === 1) {
        const fill = colour(series.colour);
        for (const [cx, cy] of points) canvas.append(svg("circle", { cx, cy, r: 3, fill }));
      } else {
        canvas.append(svg("path", { d: `M${points.join("L")}`, ...seriesStyle(series) }));
      }
    }
  }

  const entries = seriesInLegend ? chart.series.map((series) => [seriesStyle(series), series.label]) : [];
  for (const [label, value, kind] of chart.levels) {
    entries.push([THRESHOLD_STYLES[kind], `${label}, ${formatNumber(value)} ${chart.unit}`]);
  }
  figure.append(legend(entries));
  if (chart.note) figure.append(html("p", { class: "quiet" }, chart.note));
}

/** Fills an element with line charts. The options are those of `drawLineChart`. */
function showLineCharts(parent, charts, options) {
  parent.replaceChildren();
  const figures = charts.map((chart) => addFigure(parent, `${chart.title}: ${chart.stock}`, chart.unit));
  figures.forEach((figure, index) => drawLineChart(figure, charts[index], options));
}

/** Fills an element with a chart of effort by area for each fleet. */
function showEffortBars(parent) {
  const suffix = view.replicate === "" ? ", mean of the replicates" : "";
  parent.replaceChildren();
  const figures = data.bars.map(({ fleet, unit }) =>
    addFigure(parent, `Effort of ${fleet} by area${suffix}`, unit));
  figures.forEach((figure, index) => drawEffortBars(figure, data.bars[index]));
}

/** Draws one fleet's effort, with a panel for each scenario. The panels share one scale. */
function drawEffortBars(figure, { areas, panels }) {
  const years = range(view.from, view.to);
  const effortByArea = (panel, year) => {
    const valuesByArea = view.replicate === "" ? panel.all : panel.alone[view.replicate];
    return valuesByArea.map((values) => values[year - FIRST_YEAR]);
  };
  const totalEffort = (panel, year) => effortByArea(panel, year).reduce((sum, effort) => sum + effort, 0);
  const maxValue = largest(panels.flatMap((panel) => years.map((year) => totalEffort(panel, year))));
  const areaStyle = (areaIndex) => ({ stroke: colour(areaIndex), "stroke-width": 10 });
  figure.append(legend(areas.map((area, areaIndex) => [areaStyle(areaIndex), area])));
  const row = figure.appendChild(html("div", { class: "panels" }));
  const panelFigures = panels.map((panel) => addFigure(row, data.scenarios.length > 1 ? panel.scenario : ""));

  panels.forEach((panel, panelIndex) => {
    const tooltipForYear = (year) => effortByArea(panel, year).map((effort, areaIndex) => {
      const percent = Math.round((100 * effort) / (totalEffort(panel, year) || 1));
      return [swatch(areaStyle(areaIndex)), `${areas[areaIndex]}: ${formatNumber(effort)} (${percent}%)`];
    });
    const { canvas, x, y } = addAxes(panelFigures[panelIndex], maxValue, tooltipForYear, 210);
    for (const year of years) {
      const width = x(year + 0.84) - x(year);
      let stacked = 0;
      effortByArea(panel, year).forEach((effort, areaIndex) => {
        const bottom = y(stacked);
        stacked += effort;
        const top = y(stacked);
        const height = Math.max(0, bottom - top);
        canvas.append(svg("rect", { x: x(year + 0.08), width, y: top, height, fill: colour(areaIndex) }));
      });
    }
  });
}
