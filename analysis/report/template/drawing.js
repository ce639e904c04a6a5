// The page's data, the reader's choices, and helpers that draw SVG figures, axes, legends and tooltips.
// This script comes first, and the others share its scope. `data` is from `_build_page_data` in page.py.
// Users' names only ever go into the page as text, never as markup.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const [FIRST_YEAR, LAST_YEAR] = data.years;
const MARGIN = { left: 62, right: 14, top: 8, bottom: 24 };
const SVG_NAMESPACE = "http://www.w3.org/2000/svg";

/** What the reader has chosen. `replicate` is "" for all replicates, and `scenario` is an index. */
const view = { replicate: "", from: FIRST_YEAR, to: LAST_YEAR, scenario: 0 };

/** Says whether the run has more than one replicate to choose from. */
const hasSeveralReplicates = () => byId("replicate").length > 1;
/** Lists the whole numbers from one to another, including both. */
const range = (from, to) => Array.from({ length: to + 1 - from }, (_, index) => from + index);
/** Gives the largest of some values, or 0 if that is larger. Nulls are ignored. */
const largest = (values) => values.reduce((max, value) => Math.max(max, value ?? 0), 0);
/** Gives a colour of the palette, which repeats. */
const colour = (index) => data.colours[index % data.colours.length];

/** Writes a number to four significant digits, or as a whole number from 1,000 up. */
function formatNumber(value) {
  const digits = Math.abs(value) < 1000 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 };
  return value.toLocaleString("en", digits);
}

/** Sets an element's attributes, appends any children that are not null or false, and returns the element. */
function fillElement(element, attributes, children = []) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child !== null && child !== false));
  return element;
}

/** Makes an HTML element. */
const html = (tag, attributes, ...children) => fillElement(document.createElement(tag), attributes, children);
/** Makes an SVG element. */
const svg = (tag, attributes, ...children) =>
  fillElement(document.createElementNS(SVG_NAMESPACE, tag), attributes, children);

/** Adds an empty figure with a caption. Add all of a row before drawing any, so that each knows its width. */
function addFigure(parent, title, unit) {
  const caption = html("figcaption", {}, title, unit ? html("small", {}, ` (${unit})`) : null);
  return parent.appendChild(html("figure", {}, caption));
}

/** Adds an SVG element to draw on, which screen readers know by the figure's caption. */
function addCanvas(figure, width, height) {
  const label = figure.firstChild.textContent;
  const canvas = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": label });
  return figure.appendChild(canvas);
}

/** Gives a round step between ticks, such as 20 or 500, that cuts a span into at most `maxParts`. */
function tickStep(span, maxParts) {
  const power = 10 ** Math.floor(Math.log10(span / maxParts));
  return power * [1, 2, 5, 10].find((multiple) => multiple * power * maxParts >= span);
}

/** Marks the chosen years along the bottom, and returns `x(year)`. A year spans x(year) to x(year + 1). */
function addYearAxis(canvas, width, bottom) {
  const yearCount = view.to + 1 - view.from;
  const x = (year) => MARGIN.left + ((year - view.from) / yearCount) * (width - MARGIN.left - MARGIN.right);
  const step = Math.max(1, tickStep(yearCount, width / 75));
  for (const year of range(view.from, view.to + 1)) {
    const hasLabel = year % step === 0 && year <= view.to;
    const hasTick = hasLabel || width / yearCount > 8;
    if (hasTick) canvas.append(svg("path", { d: `M${x(year)},${bottom}v4`, stroke: "#999" }));
    if (hasLabel) {
      canvas.append(svg("text", { x: x(year + 0.5), y: bottom + 18, "text-anchor": "middle" }, year));
    }
  }
  return x;
}

/** Adds axes by year, from 0 to `maxValue`, and returns the canvas with its scales `x` and `y`. */
function addAxes(figure, maxValue, tooltipForYear, maxHeight = 250) {
  const width = figure.clientWidth || 500;
  const height = Math.min(maxHeight, 0.62 * width);
  const bottom = height - MARGIN.bottom;
  const canvas = addCanvas(figure, width, height);
  const axisMax = 1.04 * (maxValue || 1);
  const step = tickStep(axisMax, height / 40);
  const y = (value) => bottom - (value / axisMax) * (bottom - MARGIN.top);
  const compact = { notation: "compact", maximumSignificantDigits: 3 };
  for (const tick of range(0, Math.floor(axisMax / step))) {
    const value = tick * step;
    const label = axisMax < 1e7 ? formatNumber(value) : value.toLocaleString("en", compact);
    const gridLine = `M${MARGIN.left},${y(value)}H${width - MARGIN.right}`;
    canvas.append(
      svg("path", { d: gridLine, stroke: value ? "#e6e6e6" : "#999" }),
      svg("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, label),
    );
  }

  const x = addYearAxis(canvas, width, bottom);
  const years = range(view.from, view.to);
  const yearAt = (point) => years.find((year) => x(year) <= point.x && point.x < x(year + 1));
  const highlight = svg("rect", { y: 0, height: bottom, fill: "#0001", class: "on-screen" });
  canvas.append(highlight);
  addTooltip(canvas, (point) => {
    const year = point ? yearAt(point) : null;
    if (!year) {
      fillElement(highlight, { width: 0 });
      return null;
    }
    fillElement(highlight, { x: x(year), width: x(year + 1) - x(year) });
    return [html("b", {}, year), ...tooltipForYear(year)];
  });
  return { canvas, x, y };
}

/** Shows the lines, if any, that `linesAt(point, element)` gives. The point is null as the pointer leaves. */
function addTooltip(canvas, linesAt) {
  const tip = byId("tip");
  canvas.onpointermove = canvas.onpointerdown = ({ clientX, clientY, target }) => {
    const point = new DOMPoint(clientX, clientY).matrixTransform(canvas.getScreenCTM().inverse());
    const lines = linesAt(point, target);
    tip.hidden = !lines;
    if (!lines) return;
    tip.replaceChildren(...lines.map((line) => html("div", {}, line)));
    // The tooltip is measured in the corner, where the window's edge cannot squeeze it.
    tip.style.left = tip.style.top = 0;
    const { offsetWidth, offsetHeight } = tip;
    tip.style.left = `${besidePointer(clientX, offsetWidth, innerWidth)}px`;
    tip.style.top = `${besidePointer(clientY, offsetHeight, innerHeight)}px`;
  };
  canvas.onpointerleave = (event) => {
    if (event.pointerType !== "touch") tip.hidden = !linesAt(null);
  };
}

/** Places the tooltip along one axis: after the pointer if it fits in the window, and otherwise before. */
function besidePointer(pointer, size, windowSize) {
  const fitsAfter = pointer + 14 + size < windowSize;
  return Math.max(4, fitsAfter ? pointer + 14 : pointer - 14 - size);
}

/** Makes a short sample of a line. A style is an object of SVG attributes. */
const swatch = (style) => svg("svg", { viewBox: "0 0 26 12" }, svg("path", { d: "M1,6H25", ...style }));

/** Makes a legend from pairs of a style and a label. */
function legend(entries) {
  const items = entries.map(([style, label]) => html("span", {}, swatch(style), label));
  return html("div", { class: "key" }, items);
}

addEventListener("scroll", () => {
  byId("tip").hidden = true;
});
