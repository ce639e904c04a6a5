// Draws one replicate's timeline: its biomass, above a lane of bars for each regulation and of dots for
// surveys and decisions. The lanes are from chart_data/timeline.py.
// Relies on drawing.js, charts.js and events.js, whose `showEvents` must first fill `eventsById`.
const LANE_HEIGHT = 36;
const BAR_HEIGHT = 14;
const MIN_BAR_WIDTH = 3;
const LETTER_WIDTH = 6.2;

/** Writes a decimal year as a date, such as "1952-07-01" for 1952.5. Every month is a twelfth of a year. */
function formatDate(time) {
  const months = 12 * time + 1e-4; // The small addition makes up for times that were rounded down.
  const year = Math.floor(months / 12);
  const monthIndex = Math.floor(months) % 12;
  const daysInMonth = new Date(year, monthIndex + 1, 0).getDate();
  const day = 1 + Math.floor((months % 1) * daysInMonth);
  return [year, monthIndex + 1, day].map((part) => String(part).padStart(2, "0")).join("-");
}

/** Adds the timeline's figure, with the first stock's biomass in the chosen scenario. */
function addBiomassFigure(parent) {
  let title = "Timeline";
  if (hasSeveralReplicates()) title += ` of replicate ${loggedReplicate()}`;
  if (view.replicate === "") title += ", the median";
  const biomass = data.charts[0];
  const subtitle = `${biomass.title} of ${biomass.stock} in ${biomass.unit}, over the regulations`;
  const figure = addFigure(parent, title, subtitle);
  const chart = {
    ...biomass,
    series: biomass.series.filter((series) => series.colour === view.scenario),
    levels: data.scenarios[view.scenario].levels,
  };
  drawLineChart(figure, chart, { replicate: loggedReplicate(), seriesInLegend: false, maxHeight: 170 });
  return figure;
}

/** Makes the label above a lane, which is moved left and then cut short as needed to fit the width. */
function laneLabel(label, top, width) {
  const left = Math.max(0, Math.min(MARGIN.left, width - LETTER_WIDTH * label.length));
  const maxLetters = Math.floor(width / LETTER_WIDTH);
  const text = label.length > maxLetters ? `${label.slice(0, maxLetters - 3)}...` : label;
  return svg("text", { x: left, y: top - 4 }, text);
}

/** Draws a lane's bars or dots in the chosen years, and adds their lines to `tooltips`. */
function drawLaneBars(canvas, { category, bars }, x, top, tooltips) {
  for (const [start, stop, eventId] of bars) {
    const isInYears = start < view.to + 1 && (stop > view.from || start >= view.from);
    if (!isInYears) continue;
    const event = eventsById.get(eventId);
    const endDate = stop >= LAST_YEAR + 1 ? "the end of the run" : formatDate(stop);
    const period = stop === start ? event.date : `${event.date} to ${endDate}`;
    const left = x(Math.max(start, view.from));
    const right = x(Math.min(stop, view.to + 1));
    const width = Math.max(right - left - 0.5, MIN_BAR_WIDTH);
    const attributes = {
      class: `bar ${category}`,
      fill: data.lane_colours[category] ?? colour(4),
      role: "button",
      "aria-label": `${period}: ${event.text}`,
    };
    const bar = category === "moment"
      ? svg("circle", { cx: left, cy: top + BAR_HEIGHT / 2, r: 4, ...attributes })
      : svg("rect", { x: left, y: top, width, height: BAR_HEIGHT, ...attributes });
    canvas.append(bar);
    tooltips.set(bar, [html("b", {}, period), event.text]);
    makeSelectable(bar, () => {
      const heading = html("div", {}, html("b", {}, `${period}: `), event.text);
      byId("why").replaceChildren(heading, listCauses(event));
      byId("why").scrollIntoView({ block: "nearest" });
    });
  }
}

/** Shows the timeline of the chosen scenario and replicate. */
function showTimeline() {
  const { lanes } = chosenLog();
  const parent = byId("timeline");
  parent.replaceChildren();
  byId("why").replaceChildren();
  if (!lanes.length) {
    parent.append(html("p", { class: "quiet" }, "No regulation, survey or decision took place."));
    return;
  }
  const figure = addBiomassFigure(parent);
  const width = figure.clientWidth || 500;
  const bottom = LANE_HEIGHT * lanes.length + 4;
  const canvas = addCanvas(figure, width, bottom + MARGIN.bottom);
  const x = addYearAxis(canvas, width, bottom);
  figure.append(figure.querySelector(".key")); // This moves the biomass chart's legend below the lanes.
  figure.append(html("p", { class: "quiet on-screen" }, "Choose a bar or a dot to see what caused it."));

  const tooltips = new Map();
  const laneWidth = x(view.to + 1) - MARGIN.left;
  lanes.forEach((lane, index) => {
    const top = index * LANE_HEIGHT + 19;
    const label = laneLabel(lane.label, top, width);
    const background = { x: MARGIN.left, y: top, width: laneWidth, height: BAR_HEIGHT, fill: "#f3f3f3" };
    canvas.append(label, svg("rect", background));
    tooltips.set(label, [lane.label]);
    drawLaneBars(canvas, lane, x, top, tooltips);
  });
  addTooltip(canvas, (point, element) => tooltips.get(element));
}
